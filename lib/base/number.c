#include "base/number.h"

#include <string.h>

#include "base/compiler.h"

static bool parse_digits(const char *text, size_t length, uint64_t *value)
{
    uint64_t sum = 0;

    for (size_t i = 0; i < length; i++) {
        unsigned digit = (unsigned)(text[i] - '0');

        if (digit > 9 || __builtin_mul_overflow(sum, 10, &sum) ||
            __builtin_add_overflow(sum, digit, &sum))
            return false;
    }
    *value = sum;
    return length > 0;
}

bool number_parse_unsigned(const char *text, size_t length, uint64_t *value)
{
    if (length > 0 && text[0] == '+')
        return parse_digits(text + 1, length - 1, value);
    return parse_digits(text, length, value);
}

bool number_parse_signed(const char *text, size_t length, int64_t *value)
{
    bool negative = length > 0 && text[0] == '-';
    uint64_t magnitude;

    if (negative ? !parse_digits(text + 1, length - 1, &magnitude)
                 : !number_parse_unsigned(text, length, &magnitude))
        return false;
    if (magnitude > (uint64_t)INT64_MAX + negative)
        return false;
    *value = (int64_t)(negative ? 0 - magnitude : magnitude);
    return true;
}

static NEVER_INLINE char *format_long(char *text, uint64_t value)
{
    char *end = text + 1;

    for (uint64_t rest = value / 10; rest > 0; rest /= 10)
        end++;
    for (char *digit = end; digit > text; value /= 10)
        *--digit = (char)('0' + value % 10);
    return end;
}

#define TEN_PAIRS(tens) \
    tens "0" tens "1" tens "2" tens "3" tens "4" tens "5" tens "6" tens "7" tens "8" tens "9"

static const char pairs[] = TEN_PAIRS("0") TEN_PAIRS("1") TEN_PAIRS("2") TEN_PAIRS("3")
    TEN_PAIRS("4") TEN_PAIRS("5") TEN_PAIRS("6") TEN_PAIRS("7") TEN_PAIRS("8") TEN_PAIRS("9");

/* Client flags and most lengths are short enough to do without a loop. */
char *number_format(char *text, uint64_t value)
{
    if (value < 10) {
        *text = (char)('0' + value);
        return text + 1;
    }
    if (value >= 100) {
        if (value >= 1000)
            return format_long(text, value);
        *text++ = (char)('0' + (uint32_t)value / 100);
        value = (uint32_t)value % 100;
    }
    memcpy(text, &pairs[2 * value], 2);
    return text + 2;
}
