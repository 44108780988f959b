/* Start a Cortex-M4, run main, and hand its output and status to the host by semihosting. */
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

extern char data_image[], data_start[], data_end[], bss_start[], bss_end[], stack_top[];
void initialise_monitor_handles(void);
int main(void);

void reset(void)
{
    volatile uint32_t *coprocessor_access = (volatile uint32_t *)0xE000ED88u;
    int status;

    *coprocessor_access |= 0xFu << 20; /* the floating-point unit is off at reset */
    __asm__ volatile("dsb\n\tisb" ::: "memory");
    memcpy(data_start, data_image, (size_t)(data_end - data_start));
    memset(bss_start, 0, (size_t)(bss_end - bss_start));
    initialise_monitor_handles();
    status = main();
    fflush(NULL);
    _exit(status);
}

static void fault(void)
{
    _exit(99);
}

__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*handlers[3])(void); /* reset, NMI and hard fault, which the other faults become */
} vectors = {stack_top, {reset, fault, fault}};
