/* Calls as messages, for both ends of the socket. Neither end trusts the other's bytes. */

#pragma once

#include "message.h"

#define MAX_ATTRIBUTES 1024

struct shape {
    enum kind kind;
    size_t unit; /* the size of one element */
};

/* Each row ends with KIND_END. */
extern const struct shape shapes[ID_DESCRIBE_HOST + 1][MAX_ARGUMENTS + 1];

/* The engine's copy of a call. It points into the request, and owns the room for output. */
struct received {
    enum function function;
    struct argument arguments[MAX_ARGUMENTS];
    CK_ULONG counts[MAX_ARGUMENTS];
    void *blocks[MAX_ATTRIBUTES + MAX_ARGUMENTS];
    size_t block_count;
};

/* In the order that they happen. Each is false if the message could not be made or is malformed. */
bool write_request(struct message *, enum function, const struct argument *);
bool read_request(struct message *, struct received *);
bool write_reply(struct message *, const struct received *, CK_RV);
bool read_reply(struct message *, enum function, const struct argument *, CK_RV *);

void received_free(struct received *);
