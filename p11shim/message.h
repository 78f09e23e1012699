/* Bounded, versioned messages on a stream socket. */

#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "calls.h"

#define WIRE_MAGIC 0x31706970 /* "pip1" */
#define WIRE_VERSION 1
#ifndef MAX_DATA /* the fuzzer lowers it, to reach it cheaply */
#define MAX_DATA (1UL << 30)
#endif
#define MAX_MESSAGE (MAX_DATA + (1UL << 20))

struct header {
    uint32_t magic;
    uint16_t version;
    uint16_t function;
    uint64_t size;
};

/* A header, then numbers and data, each padded to a whole CK_ULONG. Once `broken` is set, writes
 * do nothing and reads give zeros, so that one check at the end is enough. */
struct message {
    CK_BYTE *data;
    size_t size, room, position;
    bool broken;
};

enum arrival { ARRIVED, CLOSED, OTHER_VERSION };

/* `wait` returns once the socket can be read, or false to give up. It may be NULL. */
typedef bool waiter(void *context);

void message_start(struct message *, enum function);
void message_wipe(struct message *);
bool message_send(struct message *, int socket);
enum arrival message_receive(struct message *, int socket, waiter *wait, void *context);

void put_number(struct message *, CK_ULONG);
void put_data(struct message *, const void *, size_t);
CK_ULONG take_number(struct message *);
void *take_data(struct message *, size_t); /* in place; NULL if the message is too short */
