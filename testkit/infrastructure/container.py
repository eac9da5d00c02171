"""A stand-in for a board: Debian with real systemd and sshd in a container, with no network but loopback."""

import contextlib
import fcntl
import os
import shutil
import signal
import subprocess
import tempfile
import termios
from pathlib import Path

from testkit import requirements
from testkit.infrastructure.debian import board_root
from testkit.infrastructure.devices import TIMEOUT_S, until

DIALOUT = 20  # the group's number on every Debian
PASSWORD = "a $ecret; for sudo"


class Container:
    """A context manager that boots a fresh board with systemd-nspawn, on a disk in memory.

    `ports` maps a device's name on the board to a pseudo-terminal here.
    As on a Raspberry Pi, the user `pi` needs no password for sudo. As on a Jetson, `nvidia` does.
    """

    host = "pi@rig"

    def __init__(self, ports):
        self._image, self._ports = board_root(), ports
        self._nspawn = requirements.tool("systemd-nspawn", "systemd-container")
        self._nsenter = requirements.tool("nsenter", "util-linux")
        requirements.tool("ssh", "openssh-client")

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="shred-board-")))
            self.root, self.ssh_config = self._folder / "root", self._folder / "ssh_config"
            self.root.mkdir()
            subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2G,mode=755", "disk", self.root], check=True)
            stack.callback(subprocess.run, ["umount", "--lazy", self.root], check=True)
            subprocess.run(["cp", "-a", f"{self._image}/.", self.root], check=True)
            self._add_users()
            self._groups = [
                stack.enter_context(_own_cgroup(top, self._folder.name)) for top in _hierarchies()
            ]
            stack.callback(self.cut_power)
            self.boot()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception):
        self._stack.close()

    @property
    def address(self):
        """The arguments with which a `shred-edge` command reaches this board."""
        return [self.host, "--ssh-config", self.ssh_config]

    def boot(self):
        """Start the board, and wait until sshd answers."""
        for port in self._ports.values():
            os.chown(port, 0, DIALOUT)
            Path(port).chmod(0o660)
            # A real board boots with its ports unlocked. These belong to our kernel, which kept running.
            descriptor = os.open(port, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
            fcntl.ioctl(descriptor, termios.TIOCNXCL)
            os.close(descriptor)
        binds = [f"--bind={Path(port).resolve()}:{name}" for name, port in self._ports.items()]
        options = ["--boot", "--private-network", "--register=no", "--link-journal=no", "--console=read-only"]
        options += ["--keep-unit"] if self._groups else []
        join = 'for group in $GROUPS_TO_JOIN; do echo $$ > "$group/cgroup.procs"; done; exec "$@"'
        machine = self._folder.name.replace("_", "0")  # it must be a valid host name
        nspawn = [self._nspawn, "-D", self.root, "-M", machine, *options, *binds]
        with (self._folder / "console").open("w") as console:
            self._process = subprocess.Popen(
                ["sh", "-c", join, "-", *nspawn],
                env={**os.environ, "GROUPS_TO_JOIN": " ".join(map(str, self._groups))},
                stdin=subprocess.DEVNULL,
                stdout=console,
                stderr=console,
            )
        self._init = until(self._find_init)
        (self._folder / "pid").write_text(str(self._init))
        until(lambda: self.run("nc", "-z", "127.0.0.1", "22", check=False).returncode == 0)

    def reboot(self):
        os.kill(self._init, signal.SIGRTMIN + 4)  # systemd's request for an orderly power-off
        self._process.wait(TIMEOUT_S)
        self.boot()

    def cut_power(self):
        """Kill every process at once. Unlike a real power cut, this loses no unsynced writes."""
        if self._process.poll() is None:
            os.kill(self._init, signal.SIGKILL)
            self._process.wait(TIMEOUT_S)

    def run(self, *command, check=True):
        """Run a command on the board as root, without SSH, and return the finished process."""
        enter = [self._nsenter, "--target", str(self._init), "--all"]
        environment = {"PATH": "/usr/sbin:/usr/bin", "LANG": "C.UTF-8"}
        done = subprocess.run([*enter, *map(str, command)], capture_output=True, text=True, env=environment)
        assert not check or done.returncode == 0, done.stdout + done.stderr
        return done

    def path(self, name):
        """Where a path on the board is found on this machine."""
        return self.root / str(name).lstrip("/")

    @contextlib.contextmanager
    def full_disk(self):
        """Keep the board's disk full for the length of the block."""
        with (filler := self.path("filler")).open("wb") as file:
            # Shrink the disk first, leaving room for what is being written.
            self._resize(shutil.disk_usage(self.root).used + (32 << 20))
            with contextlib.suppress(OSError):
                while True:
                    os.write(file.fileno(), bytes(1 << 16))
        try:
            yield
        finally:
            filler.unlink()
            self._resize(2 << 30)

    def _resize(self, size):
        subprocess.run(["mount", "-o", f"remount,size={size}", self.root], check=True)

    def _find_init(self):
        """The process id of the container's systemd, or 0 if it has not started yet."""
        assert self._process.poll() is None, (self._folder / "console").read_text()
        found = subprocess.run(["pgrep", "-x", "-P", str(self._process.pid), "systemd"], capture_output=True)
        return int(found.stdout or 0)

    def _add_users(self):
        """Create the two users, and the key and the ssh config with which to log in as them."""
        key, host_key = self._folder / "key", self.path("etc/ssh/ssh_host_ed25519_key.pub")
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
        for user, tag in ("pi", "NOPASSWD:"), ("nvidia", ""):
            subprocess.run(["chroot", self.root, "useradd", "-m", "-s", "/bin/bash", user], check=True)
            self.path(f"etc/sudoers.d/{user}").write_text(f"{user} ALL=(ALL) {tag} ALL\n")
            self.path(f"home/{user}/.ssh").mkdir()
            shutil.copy(key.with_suffix(".pub"), self.path(f"home/{user}/.ssh/authorized_keys"))
        subprocess.run(["chroot", self.root, "chpasswd"], input=f"nvidia:{PASSWORD}", text=True, check=True)
        self.path("home/nvidia/.bashrc").write_text("echo -n Some logins greet you.\n")
        self.path("etc/hostname").write_text("rig\n")
        self.path("etc/hosts").write_text("127.0.0.1 localhost rig\n")
        (self._folder / "known_hosts").write_text(f"rig {host_key.read_text()}")
        self.ssh_config.write_text(
            f"ProxyCommand {self._nsenter} -t $(cat {self._folder}/pid) -m -n nc -N 127.0.0.1 22\n"
            f"IdentityFile {key}\nIdentitiesOnly yes\nBatchMode yes\nKexAlgorithms curve25519-sha256\n"
            f"UserKnownHostsFile {self._folder}/known_hosts\nStrictHostKeyChecking yes\n"
        )


def _hierarchies():
    """Our own cgroups in the trees that systemd uses. None where this machine's systemd will make them."""
    if Path("/run/systemd/system").exists():
        return []
    ours = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines())
    trees = [("systemd", "name=systemd"), ("unified", ""), ("", "")]
    groups = [Path("/sys/fs/cgroup", tree, ours[key].lstrip("/")) for tree, key in trees if key in ours]
    return [group for group in groups if (group / "cgroup.procs").exists()]


@contextlib.contextmanager
def _own_cgroup(parent, name):
    """Create a cgroup for one container, so that two never share one, and remove it afterwards."""
    (parent / name).mkdir()
    try:
        yield parent / name
    finally:
        for folder, _, _ in os.walk(parent / name, topdown=False):
            with contextlib.suppress(OSError):
                Path(folder).rmdir()
