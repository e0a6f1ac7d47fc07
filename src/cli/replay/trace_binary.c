/* The two binary traces: ucache's recordings, and libCacheSim's oracleGeneral. Both are little-endian. */
#include "trace_reader.h"

#include "size.h"

#include <endian.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

enum {
    MAGIC_BYTES = sizeof UCACHE_TRACE_MAGIC - 1,
    ACCESS_BYTES = 8,
    ORACLE_BYTES = 24, /* a 32-bit time, a 64-bit id, a 32-bit size, and the 64-bit number of the next access */
    ORACLE_ID_OFFSET = 4,
    ORACLE_NEXT_OFFSET = 16,
    BLOCK_BYTES = 1024 * ORACLE_BYTES /* whole records of either kind */
};

static uint64_t word_at(const unsigned char *bytes)
{
    uint64_t word;
    memcpy(&word, bytes, sizeof word);
    return le64toh(word);
}

static int read_records(trace_reader *reader, size_t record_bytes,
                        int (*take)(trace_reader *reader, const unsigned char *record))
{
    unsigned char block[BLOCK_BYTES];
    for (ssize_t bytes = sizeof block; bytes == sizeof block;) {
        if ((bytes = input_read(&reader->source, block, sizeof block)) < 0)
            return (int)bytes;
        for (size_t offset = 0; offset < (size_t)bytes; offset += record_bytes) {
            const size_t left = (size_t)bytes - offset;
            const int error =
                left >= record_bytes
                    ? take(reader, block + offset)
                    : ucache_set_error(-EBADMSG, "cut short, at %zu of its %zu bytes", left, record_bytes);
            if (error)
                return ucache_set_error(error, "record %u: %s", reader->result->count + 1, ucache_last_error());
        }
    }
    return 0;
}

bool trace_is_recording(const input_block *head)
{
    return head->bytes >= MAGIC_BYTES && memcmp(head->data, UCACHE_TRACE_MAGIC, MAGIC_BYTES) == 0;
}

static int take_access(trace_reader *reader, const unsigned char *record)
{
    const uint64_t access = word_at(record);
    return trace_add(reader, access & ~UCACHE_TRACE_SCANNING, access & UCACHE_TRACE_SCANNING);
}

int trace_read_recording(trace_reader *reader)
{
    unsigned char header[MAGIC_BYTES + 2 * sizeof(uint32_t)];
    const ssize_t bytes = input_read(&reader->source, header, sizeof header);
    if (bytes != sizeof header)
        return bytes < 0 ? (int)bytes : ucache_set_error(-EBADMSG, "the recording's header is cut short");
    const uint32_t version = (uint32_t)word_at(header + MAGIC_BYTES);
    if (version != UCACHE_TRACE_VERSION)
        return ucache_set_error(-ENOTSUP,
                                "it is a recording of format %" PRIu32 ", and this ucache reads format %d",
                                version, UCACHE_TRACE_VERSION);
    snprintf(reader->result->form, sizeof reader->result->form, "a ucache recording with pages of %s",
             size_format(word_at(header + MAGIC_BYTES) >> 32).text);
    return read_records(reader, ACCESS_BYTES, take_access);
}

/* The format has no mark of its own. But a next access is never, or lies ahead, which no text can imitate. */
static bool has_next_access(const unsigned char *record, uint64_t index)
{
    const uint64_t next = word_at(record + ORACLE_NEXT_OFFSET);
    return next == UINT64_MAX || next == INT64_MAX || (next > index && next < UINT64_C(1) << 40);
}

bool trace_is_oracle(const input_block *head)
{
    enum { SAMPLED_RECORDS = 4 };
    if (head->bytes < ORACLE_BYTES || memcmp(head->data, "\xff\xfe\0\0", 4) == 0) /* UTF-32 comes close */
        return false;
    for (size_t i = 0; i < SAMPLED_RECORDS && i < head->bytes / ORACLE_BYTES; i++)
        if (!has_next_access(head->data + i * ORACLE_BYTES, i))
            return false;
    return true;
}

static int take_object(trace_reader *reader, const unsigned char *record)
{
    if (!reader->options->format && !has_next_access(record, reader->result->count))
        return ucache_set_error(-EBADMSG, "its next access is impossible, so the file is damaged or is not "
                                          "oracleGeneral; --format oracle skips this check");
    return trace_add(reader, word_at(record + ORACLE_ID_OFFSET), false);
}

int trace_read_oracle(trace_reader *reader)
{
    snprintf(reader->result->form, sizeof reader->result->form, "oracleGeneral, each object one page");
    return read_records(reader, ORACLE_BYTES, take_object);
}
