#include "base/log.h"

#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>

#include "base/relaxed.h"

#define LOG_LINE_MAX 1024

static atomic_uint verbosity;

void log_set_verbosity(unsigned level)
{
    relaxed_store(&verbosity, level);
}

unsigned log_verbosity(void)
{
    return relaxed_load(&verbosity);
}

static void escape_controls(char *escaped, const char *text)
{
    for (; *text != '\0'; text++) {
        unsigned char byte = (unsigned char)*text;

        if (byte < ' ' || byte == 0x7f)
            escaped += sprintf(escaped, "\\x%02x", byte);
        else
            *escaped++ = *text;
    }
    *escaped = '\0';
}

void log_line(enum log_level level, const char *format, ...)
{
    char text[LOG_LINE_MAX];
    char escaped[LOG_LINE_MAX * 4];
    va_list arguments;

    if (level > log_verbosity())
        return;
    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    escape_controls(escaped, text);
    fprintf(stderr, "burstcache: %s\n", escaped);
}
