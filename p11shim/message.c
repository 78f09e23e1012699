/* Bounded messages on a stream socket. They hold PINs and plaintext, so memory is wiped. */

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#include "message.h"

#define FIRST_ROOM 4096

static size_t padded(size_t size) { return (size + sizeof(CK_ULONG) - 1) & -sizeof(CK_ULONG); }

void message_wipe(struct message *message)
{
    if (message->data != NULL)
        explicit_bzero(message->data, message->size);
    free(message->data);
    *message = (struct message){0};
}

static bool make_room(struct message *message, size_t more)
{
    if (message->broken || more > MAX_MESSAGE - message->size)
        return !(message->broken = true);
    if (more <= message->room - message->size)
        return true;
    struct message larger = *message;
    larger.room = message->size + more + (message->size < MAX_DATA ? message->size : 0) + FIRST_ROOM;
    if ((larger.data = malloc(larger.room)) == NULL)
        return !(message->broken = true);
    if (message->size != 0)
        memcpy(larger.data, message->data, message->size);
    message_wipe(message);
    *message = larger;
    return true;
}

void put_data(struct message *message, const void *data, size_t size)
{
    message->broken |= size > MAX_MESSAGE;
    if (size == 0 || !make_room(message, padded(size)))
        return;
    memcpy(message->data + message->size, data, size);
    memset(message->data + message->size + size, 0, padded(size) - size);
    message->size += padded(size);
}

void put_number(struct message *message, CK_ULONG number)
{
    put_data(message, &number, sizeof number);
}

void *take_data(struct message *message, size_t size)
{
    message->broken |= size > MAX_MESSAGE || padded(size) > message->size - message->position;
    if (message->broken)
        return NULL;
    message->position += padded(size);
    return message->data + message->position - padded(size);
}

CK_ULONG take_number(struct message *message)
{
    CK_ULONG *number = take_data(message, sizeof *number);
    return number ? *number : 0;
}

void message_start(struct message *message, enum function function)
{
    struct header header = {WIRE_MAGIC, WIRE_VERSION, function, 0};
    put_data(message, &header, sizeof header);
}

bool message_send(struct message *message, int socket)
{
    if (message->broken)
        return false;
    ((struct header *)message->data)->size = message->size - sizeof(struct header);
    for (size_t sent = 0; sent < message->size;) {
        ssize_t step = send(socket, message->data + sent, message->size - sent, MSG_NOSIGNAL);
        if (step < 0 && errno != EINTR)
            return false;
        sent += step < 0 ? 0 : step;
    }
    return true;
}

/* Memory grows with the bytes that come, and not with the size that a header claims. */
enum arrival message_receive(struct message *message, int socket, waiter *wait, void *context)
{
    size_t expected = sizeof(struct header);
    while (message->size < expected) {
        if (!make_room(message, 1) || (wait != NULL && !wait(context)))
            return CLOSED;
        ssize_t step = recv(socket, message->data + message->size, message->room - message->size, 0);
        if (step == 0 || (step < 0 && errno != EINTR))
            return CLOSED;
        message->size += step < 0 ? 0 : step;
        if (message->size < sizeof(struct header))
            continue;
        struct header *header = (struct header *)message->data;
        if (header->magic == WIRE_MAGIC && header->version != WIRE_VERSION)
            return OTHER_VERSION;
        if (header->magic != WIRE_MAGIC || header->size > MAX_MESSAGE - sizeof *header)
            return CLOSED;
        expected = sizeof *header + header->size;
    }
    return message->size == expected ? ARRIVED : CLOSED;
}
