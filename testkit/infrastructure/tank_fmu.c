/* The tank of examples/tank as a co-simulation FMU, for FMI 2 or, with -DFMI3, for FMI 3.
 * Its parameter `trouble` makes it misbehave from 10 s on: 1 crashes, 2 hangs, 3 fails and 4 ends the run.
 * It cannot save its state, and keeps it in globals, as generated code often does. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

enum { PUMP, LEAK, LEVEL, OUTLET, TROUBLE, INFLOW };
enum { OK = 0, DISCARD = 2, ERROR = 3 };
static double values[] = {0, 0, 0.5, 0.02, 0, 0};

static int get(const unsigned *references, size_t count, double *out) {
    for (size_t i = 0; i < count; i++) out[i] = values[references[i]];
    return OK;
}

static int set(const unsigned *references, size_t count, const double *in) {
    for (size_t i = 0; i < count; i++) values[references[i]] = in[i];
    return OK;
}

static int step(double time, double length) {
    int trouble = time >= 10 ? (int)values[TROUBLE] : 0;
    if (trouble) puts("{\"values\": []} is what a model might print"), fflush(stdout);
    if (trouble == 1) abort();
    for (volatile int hangs = trouble == 2; hangs;) continue;
    for (int i = 0; i < 20; i++) {
        values[INFLOW] += length / 20 * (0.04 * values[PUMP] - values[INFLOW]) / 4;
        values[LEVEL] += length / 20 * (values[INFLOW] - values[LEAK] - values[OUTLET] * sqrt(fmax(values[LEVEL], 1e-6)));
    }
    return trouble == 3 ? ERROR : trouble == 4 ? DISCARD : OK;
}

#ifdef FMI3
void *fmi3InstantiateCoSimulation(void) { return values; }
int fmi3EnterInitializationMode(void) { return OK; }
int fmi3ExitInitializationMode(void) { return OK; }
int fmi3Terminate(void) { return OK; }
void fmi3FreeInstance(void) {}
int fmi3GetFloat64(void *self, const unsigned *references, size_t count, double *out) { return get(references, count, out); }
int fmi3SetFloat64(void *self, const unsigned *references, size_t count, const double *in) { return set(references, count, in); }
int fmi3DoStep(void *self, double time, double length, _Bool never_rewinds, _Bool *event, _Bool *ends) {
    int status = step(time, length);
    *ends = status == DISCARD;
    return *ends ? OK : status;
}
#else
void *fmi2Instantiate(void) { return values; }
int fmi2SetupExperiment(void) { return OK; }
int fmi2EnterInitializationMode(void) { return OK; }
int fmi2ExitInitializationMode(void) { return OK; }
int fmi2Terminate(void) { return OK; }
void fmi2FreeInstance(void) {}
int fmi2GetReal(void *self, const unsigned *references, size_t count, double *out) { return get(references, count, out); }
int fmi2SetReal(void *self, const unsigned *references, size_t count, const double *in) { return set(references, count, in); }
int fmi2DoStep(void *self, double time, double length) { return step(time, length); }
int fmi2GetBooleanStatus(void *self, int kind, int *ended) { return *ended = 1, OK; }
#endif
