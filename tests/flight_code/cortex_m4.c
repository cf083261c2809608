/* Starts a program on QEMU's MPS2 AN386, and measures the flight code's two halves, which the linker wraps. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "adcs.h"

#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88)
#define TIMER ((volatile uint32_t *)0x40000000) /* control, value and reload; it counts down at 25 MHz */
#define NS_PER_TICK 40
#define NS_PER_INSTRUCTION 32 /* -icount shift=5 */
#define PAINTED_WORDS 2048
#define PAINT 0xA5A5A5A5u

extern void _start(void);
void __real_adcs_model(adcs_state_t *, const adcs_gains_t *, const adcs_inputs_t *);
uint32_t __real_adcs_control(adcs_state_t *, const adcs_gains_t *, const adcs_inputs_t *, adcs_outputs_t *);

static uint32_t step_ticks, most_ticks[2], most_words;
static int is_first;

static void reset(void)
{
    COPROCESSOR_ACCESS |= 0xFu << 20;
    __asm__ volatile("dsb\nisb");
    TIMER[2] = TIMER[1] = 0xFFFFFFFFu;
    TIMER[0] = 1;
    _start();
}

static void fault(void)
{
    _Exit(3);
}

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20400000, reset, fault, fault, fault, fault, fault};

/* A macro, since a function's own frame would lie in the painted stack. */
#define MEASURED(call)                                                       \
    do {                                                                     \
        volatile uint32_t *top;                                              \
        uint32_t words, began;                                               \
        __asm__ volatile("mov %0, sp" : "=r"(top));                          \
        for (words = 1; words <= PAINTED_WORDS; words++) *(top - words) = PAINT; \
        began = TIMER[1];                                                    \
        call;                                                                \
        step_ticks += began - TIMER[1];                                      \
        for (words = PAINTED_WORDS; words && *(top - words) == PAINT;) words--; \
        if (words > most_words) most_words = words;                          \
    } while (0)

void __wrap_adcs_model(adcs_state_t *state, const adcs_gains_t *gains, const adcs_inputs_t *inputs)
{
    step_ticks = 0;
    is_first = !state->control_runs;
#ifdef HAS_PLAN
    is_first |= state->plan.span_in_use != 1 + (int)((inputs->time_s - state->phase_start_s) / 1200);
#endif
    MEASURED(__real_adcs_model(state, gains, inputs));
}

uint32_t __wrap_adcs_control(adcs_state_t *state, const adcs_gains_t *gains, const adcs_inputs_t *inputs,
                             adcs_outputs_t *outputs)
{
    uint32_t status;
    MEASURED(status = __real_adcs_control(state, gains, inputs, outputs));
    if (step_ticks > most_ticks[is_first]) most_ticks[is_first] = step_ticks;
    return status;
}

static unsigned long instructions(uint32_t ticks)
{
    return (unsigned long)((uint64_t)ticks * NS_PER_TICK / NS_PER_INSTRUCTION);
}

__attribute__((destructor)) static void report(void)
{
    printf("measured %lu %lu %lu %lu\n", instructions(most_ticks[0]), instructions(most_ticks[1]),
           (unsigned long)most_words * 4,
           (unsigned long)(sizeof(adcs_state_t) + sizeof(adcs_inputs_t) + sizeof(adcs_outputs_t)));
    fflush(stdout);
}
