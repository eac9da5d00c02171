"""The store of releases and what it keeps, probation's timing check, and the rotation of records."""

import shutil
from pathlib import Path

import pytest

from shred_common.errors import InputError, ShredError
from shred_deploy.agent.timing_check import TimingCheck
from shred_deploy.service.record_rotation import next_record
from shred_deploy.shared.layout import COMPLETE, ReleaseSpec, Store, write_json


@pytest.fixture
def store(tmp_path):
    (store := Store(tmp_path)).create()
    return store


def staged(store, environment="1-aa", **settings):
    (store.home / "environments" / environment).mkdir(exist_ok=True)
    (store.home / "environments" / environment / COMPLETE).touch()
    spec = ReleaseSpec("policy.shred", "0" * 64, "", **settings)
    (release := store.next_release(spec)).create(spec)
    (release.folder / "env").symlink_to(Path("../../environments", environment))
    write_json(release.folder / "release.json", {"previous": store.current() and store.current().name})
    return release


def flashed(store, environment="1-aa"):
    store.switch(release := staged(store, environment))
    store.prune()
    return release


def test_three_releases_are_kept_with_the_environments_that_they_use(store):
    releases = [flashed(store, f"{1 + number // 2}-aa") for number in range(11)]

    assert store.releases() == releases[-3:]
    assert [folder.name for folder in store.environments()] == ["5-aa", "6-aa"]


def test_failed_flashes_never_crowd_out_the_releases_that_work(store):
    working = [flashed(store) for _ in range(2)]

    for number in range(5):
        failed = staged(store, f"{2 + number}-bb")
        store.prune()

    assert store.releases() == [*working, failed]
    assert store.rollback_target(None) == working[0]
    with pytest.raises(InputError, match="that passed probation"):
        store.rollback_target(failed.name)


def test_a_release_that_was_rolled_back_is_not_the_next_ones_way_back(store):
    good, _ = flashed(store), flashed(store)
    store.switch(store.rollback_target(None))

    newest = flashed(store)

    assert store.releases() == [good, newest]
    assert store.rollback_target(None) == good


def test_temporary_releases_and_whatever_is_half_installed_are_cleared(store):
    kept = flashed(store)
    staged(store, guest=True)
    (staged(store).folder / "order.json").write_text("")  # as a power cut can leave it
    (store.home / "releases/4-half").mkdir()
    (store.home / "environments/2-half").mkdir()

    store.prune()

    assert store.releases() == [kept]
    assert [folder.name for folder in store.home.glob("environments/*")] == ["1-aa"]
    with pytest.raises(ShredError, match="no earlier release"):
        store.rollback_target(None)


def test_a_board_as_layout_1_left_it_still_reads(tmp_path):
    shutil.copytree(Path(__file__).parent / "layouts/1", tmp_path / "home")
    (tmp_path / "home/current").symlink_to("releases/2-9637ff3a")
    (store := Store(tmp_path / "home")).check_layout()

    assert store.current().spec.ports == ["/dev/ttyACM0"]
    assert store.rollback_target(None).info["engine"] == "litert"
    assert store.releases()[-1].failure.startswith("it did not start")


@pytest.mark.parametrize(
    ("skipped", "passed", "failure"),
    [
        ([0, 0], True, ""),
        ([5, 5], True, ""),
        ([6, 5], False, ""),
        ([50, 50, 0, 0], True, ""),
        ([20] * 6, False, "its loop could not keep time, and skipped 40 of 100 ticks"),
        ([0], False, ""),
    ],
)
def test_a_loop_is_steady_once_it_has_kept_time_for_the_whole_probation(skipped, passed, failure):
    timing = TimingCheck(duration_s=2, period_s=0.02)

    for second in range(len(skipped) + 1):
        lost = sum(skipped[:second])
        timing.add({"time_s": 100 + second, "ticks": 50 * second - lost, "skipped": lost})

    assert (timing.passed, timing.failure) == (passed, failure)


def test_old_records_make_room_but_restarts_that_record_nothing_do_not_displace_them(tmp_path):
    for _ in range(5):
        next_record(tmp_path, "1-aa", 1000).write_bytes(bytes(200))

    for _ in range(20):
        newest = next_record(tmp_path, "1-aa", 1000)

    assert [path.name[:6] for path in sorted(tmp_path.iterdir())] == ["000004", "000005", newest.name[:6]]


def test_a_record_that_cannot_be_made_is_no_reason_not_to_control(tmp_path):
    assert next_record(tmp_path / "absent", "1-aa", 1000) is None
