/* Reads a text file as lines of UTF-8, whatever its encoding and line ends. */
#include "lines.h"

#include "ucache.h"

#include <errno.h>
#include <string.h>

enum { SAMPLE_BYTES = 1024 };

static int read_more(line_reader *reader)
{
    const ssize_t bytes = reader->source.read(reader->source.context, reader->raw + reader->raw_bytes,
                                              sizeof reader->raw - reader->raw_bytes);
    if (bytes < 0)
        return (int)bytes;
    reader->at_end = bytes == 0;
    reader->raw_bytes += (size_t)bytes;
    reader->read_bytes += (size_t)bytes;
    return 0;
}

static const char *detect_encoding(const char *sample, size_t bytes, const char *named)
{
    static const struct {
        const char *mark;
        size_t bytes;
        const char *encoding;
    } marks[] = {{"\xff\xfe\0\0", 4, "UTF-32LE"},
                 {"\0\0\xfe\xff", 4, "UTF-32BE"},
                 {"\xff\xfe", 2, "UTF-16LE"},
                 {"\xfe\xff", 2, "UTF-16BE"},
                 {"\xef\xbb\xbf", 3, "UTF-8"}};
    for (size_t i = 0; i < sizeof marks / sizeof *marks; i++)
        if (bytes >= marks[i].bytes && memcmp(sample, marks[i].mark, marks[i].bytes) == 0)
            return marks[i].encoding;
    if (named)
        return named;
    /* In UTF-16, every other byte of Latin text is zero. Less than that could be a stray zero in UTF-8. */
    size_t zeros[2] = {0, 0};
    for (size_t i = 0; i < bytes; i++)
        zeros[i % 2] += sample[i] == 0;
    if (zeros[1] > bytes / 4 && zeros[0] <= zeros[1] / 4)
        return "UTF-16LE";
    return zeros[0] > bytes / 4 && zeros[1] <= zeros[0] / 4 ? "UTF-16BE" : "UTF-8";
}

int lines_open(line_reader *reader, const line_source *source)
{
    memset(reader, 0, sizeof *reader);
    reader->source = *source;
    while (!reader->at_end && reader->raw_bytes < SAMPLE_BYTES) {
        const int error = read_more(reader);
        if (error)
            return error;
    }
    const size_t sample_bytes = reader->raw_bytes < SAMPLE_BYTES ? reader->raw_bytes : SAMPLE_BYTES;
    reader->encoding = detect_encoding(reader->raw, sample_bytes, source->encoding);
    reader->verbatim = source->lenient && strcmp(reader->encoding, "UTF-8") == 0;
    reader->decoder = iconv_open("UTF-8", reader->encoding);
    if ((intptr_t)reader->decoder == -1)
        return ucache_set_error(-EINVAL, "unknown encoding '%s': iconv --list names the known ones",
                                reader->encoding);
    return 0;
}

void lines_close(line_reader *reader)
{
    iconv_close(reader->decoder);
}

/* Refills the text. What comes before a bad byte is delivered first, so that the error falls on its line. */
static int decode_more(line_reader *reader)
{
    for (;;) {
        char *in = reader->raw, *out = reader->text;
        size_t room = sizeof reader->text;
        bool invalid = false;
        if (reader->verbatim) {
            memcpy(out, in, reader->raw_bytes);
            room -= reader->raw_bytes;
            reader->raw_bytes = 0;
        } else {
            invalid =
                iconv(reader->decoder, &in, &reader->raw_bytes, &out, &room) == (size_t)-1 && errno == EILSEQ;
        }
        memmove(reader->raw, in, reader->raw_bytes);
        reader->text_offset = 0;
        reader->text_bytes = sizeof reader->text - room;
        if (reader->text_bytes)
            return 0;
        if (invalid || (reader->at_end && reader->raw_bytes))
            return ucache_set_error(-EILSEQ,
                                    "byte 0x%02X %s %s: if the file has another encoding, name it, as in "
                                    "--encoding windows-1252",
                                    (unsigned char)reader->raw[0],
                                    invalid ? "is not valid here in" : "starts an unfinished character of",
                                    reader->encoding);
        const int result = reader->at_end ? LINES_END : read_more(reader);
        if (result)
            return result;
    }
}

int lines_next(line_reader *reader, char **line, size_t *bytes)
{
    size_t length = 0;
    for (reader->number++;;) {
        const int result = reader->text_offset < reader->text_bytes ? 0 : decode_more(reader);
        if (result == LINES_END && length)
            break;
        if (result)
            return result;
        const char next = reader->text[reader->text_offset++];
        const bool ends_crlf = next == '\n' && reader->after_carriage_return;
        reader->after_carriage_return = next == '\r';
        if (ends_crlf)
            continue;
        if (next == '\n' || next == '\r')
            break;
        if (next == '\0')
            return ucache_set_error(-EILSEQ, "a zero byte: this is not text, or it needs an option such as "
                                             "--encoding UTF-16LE");
        if (length == sizeof reader->line)
            return ucache_set_error(-E2BIG, "longer than %d bytes, the limit for a line", LINES_MAX_BYTES);
        reader->line[length++] = next;
    }
    *line = reader->line;
    *bytes = length;
    return 0;
}
