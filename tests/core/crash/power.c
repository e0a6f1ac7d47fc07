/* See power.h. */
#include "power.h"

static void image_resize(image *self, uint64_t size)
{
    if (size < self->size)
        memset(self->bytes + size, 0, self->size - size);
    self->size = size;
}

/* What lies past the length is lost. */
static void image_write(image *self, const char *data, size_t bytes, uint64_t offset)
{
    if (offset < self->size)
        memcpy(self->bytes + offset, data, bytes < self->size - offset ? bytes : self->size - offset);
}

static void image_apply(image *self, const event *change)
{
    if (change->kind == EVENT_RESIZE)
        image_resize(self, change->offset);
    else if (change->kind == EVENT_WRITE)
        image_write(self, change->data, change->bytes, change->offset);
}

static void record_event(machine *self, event added, const void *data)
{
    if (added.kind == EVENT_WRITE) {
        CHECK(data);
        added.data = malloc(added.bytes);
        CHECK(added.data);
        memcpy(added.data, data, added.bytes);
    }
    pthread_mutex_lock(&self->mutex);
    image *const visible = &self->disks[added.disk].visible;
    CHECK(self->event_count < MOST_EVENTS);
    CHECK(added.offset + added.bytes <= (added.kind == EVENT_WRITE ? visible->size : DISK_BYTES));
    image_apply(visible, &added);
    self->events[self->event_count++] = added;
    pthread_mutex_unlock(&self->mutex);
}

static void disk_record(disk *self, event_kind kind, uint64_t offset, const void *data, size_t bytes)
{
    const size_t index = (size_t)(self - self->machine->disks);
    record_event(self->machine, (event){.kind = kind, .disk = index, .offset = offset, .bytes = bytes}, data);
}

static int disk_size(void *context, uint64_t *bytes)
{
    disk *const self = context;
    pthread_mutex_lock(&self->machine->mutex);
    *bytes = self->visible.size;
    pthread_mutex_unlock(&self->machine->mutex);
    return 0;
}

static ssize_t disk_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    disk *const self = context;
    pthread_mutex_lock(&self->machine->mutex);
    CHECK(offset + bytes <= self->visible.size);
    memcpy(buffer, self->visible.bytes + offset, bytes);
    pthread_mutex_unlock(&self->machine->mutex);
    return (ssize_t)bytes;
}

static ssize_t disk_write(void *context, const void *buffer, size_t bytes, uint64_t offset)
{
    CHECK(offset % SECTOR == 0 && bytes % SECTOR == 0);
    disk_record(context, EVENT_WRITE, offset, buffer, bytes);
    return (ssize_t)bytes;
}

static int disk_resize(void *context, uint64_t bytes)
{
    disk_record(context, EVENT_RESIZE, bytes, NULL, 0);
    return 0;
}

static int disk_flush(void *context)
{
    disk_record(context, EVENT_FLUSH, 0, NULL, 0);
    return 0;
}

static void disk_close(void *context)
{
    (void)context;
}

ucache_store machine_store(machine *self, size_t index)
{
    return (ucache_store){
        .name = "disk that loses power",
        .context = &self->disks[index],
        .size = disk_size,
        .resize = disk_resize,
        .read = disk_read,
        .write = disk_write,
        .sync = disk_flush,
        .close = disk_close,
    };
}

machine *machine_create(void)
{
    machine *const self = calloc(1, sizeof *self);
    CHECK(self);
    pthread_mutex_init(&self->mutex, NULL);
    for (size_t i = 0; i < DISKS; i++)
        self->disks[i].machine = self;
    return self;
}

static void machine_forget(machine *self)
{
    while (self->event_count)
        free(self->events[--self->event_count].data);
    self->point = 0;
    for (size_t i = 0; i < DISKS; i++)
        self->disks[i].first_unflushed = 0;
}

void machine_destroy(machine *self)
{
    machine_forget(self);
    pthread_mutex_destroy(&self->mutex);
    free(self);
}

void machine_note(machine *self, note progress)
{
    record_event(self, (event){.kind = EVENT_NOTE, .note = progress}, NULL);
}

static size_t list_unflushed(const machine *self, size_t index, const event **changes)
{
    size_t count = 0;
    for (size_t i = self->disks[index].first_unflushed; i < self->point; i++)
        if (self->events[i].disk == index && self->events[i].kind != EVENT_NOTE)
            changes[count++] = &self->events[i];
    return count;
}

const event *machine_step(machine *self)
{
    if (self->point == self->event_count)
        return NULL;
    const event *const next = &self->events[self->point];
    if (next->kind == EVENT_FLUSH) {
        const event *changes[MOST_EVENTS];
        const size_t count = list_unflushed(self, next->disk, changes);
        for (size_t i = 0; i < count; i++)
            image_apply(&self->disks[next->disk].durable, changes[i]);
        self->disks[next->disk].first_unflushed = self->point + 1;
    }
    self->point++;
    return next;
}

static void tear(image *self, const event *write, uint64_t *random)
{
    for (size_t start = 0; start < write->bytes; start += SECTOR)
        if (rig_random(random) % 2)
            image_write(self, write->data + start, SECTOR, write->offset + start);
}

void machine_cut_power(const machine *self, uint64_t *random, machine *after)
{
    machine_forget(after);
    for (size_t index = 0; index < DISKS; index++) {
        image *const left = &after->disks[index].durable;
        *left = self->disks[index].durable;
        const event *changes[MOST_EVENTS];
        const size_t count = list_unflushed(self, index, changes);
        /* Drawn for each disk, so that one can keep everything while the other keeps nothing. */
        const uint64_t kept_quarters = rig_random(random) % 5;
        const bool reorders = rig_random(random) % 2, tears = rig_random(random) % 2;
        for (size_t i = 0; i < count; i++) {
            const size_t pick = reorders ? i + rig_random(random) % (count - i) : i;
            const event *const change = changes[pick];
            changes[pick] = changes[i];
            if (rig_random(random) % 4 >= kept_quarters)
                continue;
            if (tears && change->kind == EVENT_WRITE && rig_random(random) % 2)
                tear(left, change, random);
            else
                image_apply(left, change);
        }
        after->disks[index].visible = *left;
    }
}

void machine_kill_process(const machine *self, machine *after)
{
    machine_forget(after);
    for (size_t index = 0; index < DISKS; index++) {
        after->disks[index].visible = after->disks[index].durable = self->disks[index].durable;
        const event *changes[MOST_EVENTS];
        const size_t count = list_unflushed(self, index, changes);
        for (size_t i = 0; i < count; i++)
            record_event(after, *changes[i], changes[i]->data);
    }
    after->point = after->event_count;
}
