/* The magnetic PD law as flight code, reading the exported gain table.
 *
 *   tuner export RESULTS --format c --precision double --out adcs_gains.h
 *   cc -std=c99 -O2 -shared -fPIC magnetic_pd.c -o magnetic_pd.so
 *   tuner montecarlo picosat.toml --plugin magnetic_pd.so --phase nadir ...
 *
 * The phase must then say law = "c-magnetic-pd", without filter_cutoff: the filter is in the table. For a
 * phase of another name, build with -DPHASE=its_name. The table must be in SI, and in float or double. */
#include "adcs_gains.h"
#include "tuner_law.h"

#ifndef PHASE
#define PHASE nadir
#endif
#define TABLE (adcs_gains.PHASE)

typedef struct {
    double k1[3], k2[3], k_omega;
    double delays[3][2][2]; /* by axis and section */
} law_state;

static void cross(const double a[3], const double b[3], double out[3])
{
    out[0] = a[1] * b[2] - a[2] * b[1];
    out[1] = a[2] * b[0] - a[0] * b[2];
    out[2] = a[0] * b[1] - a[1] * b[0];
}

static double filter_section(const adcs_number_t section[3], double delays[2], double value)
{
    const double fed = section[0] * value;
    const double out = fed + delays[0];
    delays[0] = delays[1] + 2.0 * fed - section[1] * out;
    delays[1] = fed - section[2] * out;
    return out;
}

int tuner_interface(void) { return TUNER_LAW_INTERFACE; }

const char *tuner_describe(void) { return "c-magnetic-pd; k1[3] N m; k2[3] N m; k_omega N m s/rad"; }

size_t tuner_state_size(void) { return sizeof(law_state); }

void tuner_default_gains(double *gains)
{
    for (int axis = 0; axis < 3; axis++) {
        gains[axis] = TABLE.k1[axis];
        gains[3 + axis] = TABLE.k2[axis];
    }
    gains[6] = TABLE.k_omega;
}

void tuner_init(void *memory, const tuner_craft *craft, const double *gains)
{
    law_state *state = memory;
    (void)craft;
    for (int axis = 0; axis < 3; axis++) {
        state->k1[axis] = gains[axis];
        state->k2[axis] = gains[3 + axis];
    }
    state->k_omega = gains[6];
}

void tuner_step(void *memory, const tuner_sensed *sensed, tuner_command *command)
{
    law_state *state = memory;
    const double *field = sensed->field_body_T;
    const double strength = field[0] * field[0] + field[1] * field[1] + field[2] * field[2];
    const double primary_axis[3] = {TABLE.primary_axis[0], TABLE.primary_axis[1], TABLE.primary_axis[2]};
    const double secondary_axis[3] = {TABLE.secondary_axis[0], TABLE.secondary_axis[1], TABLE.secondary_axis[2]};
    double primary_error[3], secondary_error[3], torque[3], turned[3];

    cross(primary_axis, sensed->primary_body, primary_error);
    cross(secondary_axis, sensed->secondary_body, secondary_error);
    for (int axis = 0; axis < 3; axis++) {
        double pull = 2.0 * (state->k1[axis] * primary_error[axis] + state->k2[axis] * secondary_error[axis]);
        pull = filter_section(TABLE.section_1, state->delays[axis][0], pull);
        pull = filter_section(TABLE.section_2, state->delays[axis][1], pull);
        torque[axis] = pull - state->k_omega * (sensed->rate_body_rad_s[axis] - sensed->target_rate_body_rad_s[axis]);
    }
    cross(field, torque, turned);
    for (int axis = 0; axis < 3; axis++) {
        command->dipole_body_A_m2[axis] = (strength > 0.0 ? turned[axis] / strength : 0.0) - TABLE.dipole_compensation[axis];
    }
}
