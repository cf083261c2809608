/* Gives the first 20 samples a date in Unix time, and prints each step's status and whether a coil is driven. */
#define main self_test
#include "adcs_test.c"
#undef main

int main(void)
{
    adcs_init(&bench.state, 0);
    for (int sample = 0; sample < STRETCHES[0].sample_count; sample++) {
        put(&STRETCHES[0].inputs, sample);
        bench.inputs.epoch_s += sample < 20 ? 946728000.0 : 0.0;
        unsigned status = adcs_step(&bench.state, &adcs_gains, &bench.inputs, &bench.outputs);
        printf("%u %d\n", status, bench.outputs.coil_drive[0] != 0.0f);
    }
    return 0;
}
