/* Replays the self-test's readings with some of them spoilt, and then unspoilt. Its argument is the seed. */
#define main self_test
#include "adcs_test.c"
#undef main

#include <stdlib.h>

static const double GARBAGE[] = {NAN, INFINITY, -INFINITY, 0.0, 1.0, -1.0, 1e-30, 1e-3, 50.0, 7e6, 1e9, 3e38};

static void spoil(const block_t *inputs)
{
    const field_t *field = &inputs->fields[rand() % inputs->count];
    double value = GARBAGE[(size_t)rand() % (sizeof GARBAGE / sizeof GARBAGE[0])];
    block_t one = {field, 1, &value, NULL};
    put(&one, 0);
}

/* A command must be finite and within its limit, and zero if the step says that it has stopped. */
static int count_wrong(const block_t *outputs, uint32_t status)
{
    int faults = 0;
    for (int at = 0; at < outputs->count; at++) {
        const char *name = outputs->fields[at].name;
        double limit = strstr(name, "coil_drive") ? 1.0 : strstr(name, "wheel_torque") ? MAX_TORQUE : 1e300;
        limit = limit < 1e300 && (status & ADCS_STOPPED) ? 0.0 : limit;
        faults += !(fabs(value_of(&outputs->fields[at])) <= limit);
    }
    return faults;
}

int main(int count, char **words)
{
    uint32_t seen = 0;
    int unsafe = 0, stuck = 0;
    srand((unsigned)atoi(words[count - 1]));
    for (int round = 0; round < 40 * (int)(sizeof STRETCHES / sizeof STRETCHES[0]); round++) {
        const stretch_t *stretch = &STRETCHES[round / 40];
        uint32_t status = 0;
        adcs_init(&bench.state, stretch->phase);
        for (int sample = 0; sample < stretch->sample_count; sample++) {
            put(&stretch->inputs, sample);
            while (sample < stretch->sample_count - 3 && rand() % 3 == 0) spoil(&stretch->inputs);
            status = adcs_step(&bench.state, &adcs_gains, &bench.inputs, &bench.outputs);
            unsafe += count_wrong(&stretch->outputs, status);
            seen |= status;
        }
        stuck += stretch->sample_count > 3 && (status & ADCS_STOPPED) && !(status & ADCS_NO_FIELD);
    }
    printf("%d %d %lu\n", unsafe, stuck, (unsigned long)seen);
    return 0;
}
