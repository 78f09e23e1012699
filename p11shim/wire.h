/* Calls as messages, for both ends of the socket. Neither end trusts the other's bytes. */

#pragma once

#include "message.h"

#define MAX_ATTRIBUTES 1024

struct shape {
    enum kind kind;
    size_t unit; /* the size of one element */
};

/* Each row ends with KIND_END. */
extern const struct shape shapes[ID_COUNT][MAX_ARGUMENTS + 1];

/* Where output is to go, and how much the host has offered for it. */
struct room {
    void **place;
    CK_ULONG *size; /* which the engine reads, and then sets to what it has or needs */
    CK_ULONG offered;
    size_t unit;
};

/* The engine's copy of a call. It points into the request, and owns the room for output. */
struct received {
    enum function function;
    struct argument arguments[MAX_ARGUMENTS];
    CK_ULONG counts[MAX_ARGUMENTS];
    void *blocks[MAX_ATTRIBUTES + MAX_ARGUMENTS];
    struct room rooms[MAX_ATTRIBUTES];
    size_t block_count, room_count;
};

/* In the order that they happen. A bool is false if the message could not be made or is malformed. */
bool write_request(struct message *, enum function, const struct argument *);
bool read_request(struct message *, struct received *);
CK_RV run_request(struct received *, route *engine);
bool write_reply(struct message *, const struct received *, CK_RV);
bool read_reply(struct message *, enum function, const struct argument *, CK_RV *);

void received_free(struct received *);
