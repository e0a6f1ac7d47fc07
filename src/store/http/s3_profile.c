/* Where S3 keys and settings come from: a callback, the environment, or the shared files. No message here
 * quotes a value. */
#include "parts.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>

enum { UC_PROFILE_FILE_BYTES = UC_MIB, UC_RENEW_EARLY_SECONDS = 300 };

const char *uc_environment(const char *name)
{
    const char *const value = secure_getenv(name);
    return value && *value ? value : NULL;
}

uc_slice uc_ini_find(uc_slice text, const char *section, const char *name)
{
    uc_slice found = {0};
    bool inside = false, nested = false;
    while (text.length) {
        const uc_slice whole = uc_slice_take_until(&text, '\n');
        uc_slice line = uc_slice_trim(whole);
        if (!line.length || line.start[0] == '#' || line.start[0] == ';')
            continue;
        if (uc_slice_take_word(&line, "[")) {
            const uc_slice title = uc_slice_trim(uc_slice_take_until(&line, ']'));
            inside = title.length == strlen(section) && !memcmp(title.start, section, title.length);
            nested = false;
        } else if (inside && !(nested && line.start != whole.start)) {
            const bool matches = uc_slice_is(uc_slice_trim(uc_slice_take_until(&line, '=')), name);
            line = uc_slice_trim(line);
            nested = !line.length; /* indented lines after "s3 =" are that service's */
            if (matches)
                found = line;
        }
    }
    return found;
}

static void uc_profile_release(uc_slice text)
{
    if (text.start)
        explicit_bzero((char *)text.start, text.length);
    free((char *)text.start);
}

/* A missing file is an empty one. Release the text even after a failure. */
static int uc_profile_read(const char *path, uc_slice *text)
{
    *text = (uc_slice){0};
    const int fd = uc_os_open(path, O_RDONLY | O_NONBLOCK);
    if (fd == -ENOENT || fd == -ENOTDIR)
        return 0;
    char *const data = fd < 0 ? NULL : malloc(UC_PROFILE_FILE_BYTES);
    ssize_t moved = fd < 0 ? fd : data ? 1 : -ENOMEM;
    text->start = data;
    while (moved > 0 && (moved = uc_os_transfer(fd, UCACHE_OP_READ, data + text->length,
                                                UC_PROFILE_FILE_BYTES - text->length, text->length)) > 0)
        if ((text->length += (size_t)moved) == UC_PROFILE_FILE_BYTES)
            moved = -EFBIG;
    if (fd >= 0)
        uc_os_close(fd);
    return moved ? UCACHE_FAIL((int)moved, "cannot read %s: %s", path, strerror((int)-moved)) : 0;
}

static void uc_profile_locate(char path[PATH_MAX], const char *variable, const char *file)
{
    uc_text text = uc_text_in(path, PATH_MAX);
    const char *const given = uc_environment(variable), *const home = uc_environment("HOME");
    if (given)
        uc_text_add(&text, "%s", given);
    else if (home)
        uc_text_add(&text, "%s/.aws/%s", home, file);
}

int uc_s3_profile_choose(const ucache_remote_config *config, uc_s3_profile *profile)
{
    const char *const name = config->profile ? config->profile : uc_environment("AWS_PROFILE");
    profile->named = name != NULL;
    uc_profile_locate(profile->credentials_path, "AWS_SHARED_CREDENTIALS_FILE", "credentials");
    uc_profile_locate(profile->config_path, "AWS_CONFIG_FILE", "config");
    if (!uc_slice_copy(uc_slice_of(name ? name : "default"), profile->name, sizeof profile->name))
        return UCACHE_FAIL(-EINVAL, "the profile's name is too long");
    return 0;
}

int uc_s3_profile_setting(const uc_s3_profile *profile, const char *name, char *value, size_t capacity)
{
    char section[sizeof profile->name + 8];
    snprintf(section, sizeof section, "%s%s", strcmp(profile->name, "default") ? "profile " : "",
             profile->name);
    uc_slice text;
    int error = uc_profile_read(profile->config_path, &text);
    if (!error && !uc_slice_copy(uc_ini_find(text, section, name), value, capacity))
        error = UCACHE_FAIL(-EINVAL, "%s in %s is too long", name, profile->config_path);
    uc_profile_release(text);
    return error;
}

static int uc_keys_fill(ucache_credentials *keys, uc_slice access, uc_slice secret, uc_slice token)
{
    if (uc_slice_copy(access, keys->access_key, sizeof keys->access_key) &&
        uc_slice_copy(secret, keys->secret_key, sizeof keys->secret_key) &&
        uc_slice_copy(token, keys->session_token, sizeof keys->session_token))
        return 0;
    return UCACHE_FAIL(-EINVAL, "a key or the session token is too long");
}

static int uc_keys_from_file(void *context, ucache_credentials *keys)
{
    const uc_s3_profile *const profile = context;
    uc_slice text;
    int error = uc_profile_read(profile->credentials_path, &text);
    if (!error)
        error = uc_keys_fill(keys, uc_ini_find(text, profile->name, "aws_access_key_id"),
                             uc_ini_find(text, profile->name, "aws_secret_access_key"),
                             uc_ini_find(text, profile->name, "aws_session_token"));
    uc_profile_release(text);
    if (!error && profile->named && !keys->access_key[0])
        return UCACHE_FAIL(-EACCES, "the profile \"%s\" has no keys in %s", profile->name,
                           profile->credentials_path);
    return error;
}

static bool uc_key_is_sound(const char *key, size_t capacity)
{
    const uc_slice slice = {key, strnlen(key, capacity)};
    return slice.length < capacity && uc_slice_is_printable(slice) && !strchr(key, ' ');
}

static int uc_keys_check(const ucache_credentials *keys)
{
    if (!uc_key_is_sound(keys->access_key, sizeof keys->access_key) ||
        !uc_key_is_sound(keys->secret_key, sizeof keys->secret_key) ||
        !uc_key_is_sound(keys->session_token, sizeof keys->session_token))
        return UCACHE_FAIL(-EINVAL, "a key or the session token holds a space or a control character");
    if (!keys->access_key[0] != !keys->secret_key[0])
        return UCACHE_FAIL(-EINVAL, "an access key and a secret key must be given together");
    return uc_check_reserved(keys->reserved, sizeof keys->reserved, "credentials");
}

int uc_s3_keys_open(const ucache_remote_config *config, uc_s3_keys *keys)
{
    const char *const access = uc_environment("AWS_ACCESS_KEY_ID");
    const char *const secret = uc_environment("AWS_SECRET_ACCESS_KEY");
    if (config->flags & UCACHE_REMOTE_ANONYMOUS)
        return 0;
    if (!config->get_credentials && !config->profile && (access || secret)) {
        const int error = uc_keys_fill(&keys->now, uc_slice_of(access), uc_slice_of(secret),
                                       uc_slice_of(uc_environment("AWS_SESSION_TOKEN")));
        return error ? error : uc_keys_check(&keys->now);
    }
    keys->get = config->get_credentials ? config->get_credentials : uc_keys_from_file;
    keys->context = config->get_credentials ? config->context : &keys->profile;
    return config->get_credentials ? 0 : uc_s3_profile_choose(config, &keys->profile);
}

int uc_s3_keys_renew(uc_s3_keys *keys, bool refused, int64_t now_seconds)
{
    if (!keys->get || (!refused && now_seconds < keys->renew_at_seconds))
        return 0;
    ucache_credentials fresh = {0};
    const uint32_t mark = uc_error_mark();
    int error = keys->get(keys->context, &fresh);
    if (error)
        error = UCACHE_FAIL(-EACCES, "there are no credentials: %s",
                            uc_error_cause(mark, error < 0 && error > -4096 ? error : -EINVAL));
    if (!error && !(error = uc_keys_check(&fresh))) {
        keys->generation += memcmp(&fresh, &keys->now, offsetof(ucache_credentials, expires_at_seconds)) != 0;
        keys->now = fresh;
    }
    explicit_bzero(&fresh, sizeof fresh);
    const int64_t expires = keys->now.expires_at_seconds;
    const int64_t left = expires > now_seconds ? expires - now_seconds : 0;
    if (error && !left)
        return error;
    /* Keys that are still good outlive a failed renewal, which is tried again at half their remaining life. */
    const int64_t early = (int64_t)uc_min((uint64_t)left / 2, UC_RENEW_EARLY_SECONDS);
    keys->renew_at_seconds = !expires ? INT64_MAX : left ? expires - early : now_seconds + 1;
    return 0;
}
