/* Random calls through both ends of the wire, whole and damaged. Every buffer has its exact size,
 * for AddressSanitizer to watch. Usage: wire_fuzz ROUNDS */

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "wire.h"

static void *made[256];
static size_t made_count;

static CK_ULONG below(CK_ULONG limit) { return random() % limit; }

static void *some_bytes(size_t size)
{
    CK_BYTE *data = made[made_count++] = malloc(size);
    for (size_t i = 0; i < size; i++)
        data[i] = random();
    return data;
}

static void *maybe_bytes(size_t size) { return below(8) ? some_bytes(size) : NULL; }

/* The places of a parameter's pointers and their sizes, from the standard and not from wire.c. */
static const struct {
    CK_ULONG mechanism, words, fields, pointer[2], size[2];
} structures[] = {
    {0x0009, 5, 1, {3}, {4}},       {0x1050, 5, 2, {2, 4}, {1, 3}}, {0x1057, 3, 1, {2}, {1}},
    {0x1087, 6, 2, {0, 3}, {1, 4}}, {0x1087, 5, 2, {0, 2}, {1, 3}}, {0x000d, 3, 0},
    {0x1082, 2, 0},
};

static CK_MECHANISM *some_mechanism(void)
{
    CK_MECHANISM *mechanism = maybe_bytes(sizeof *mechanism);
    __auto_type structure = &structures[below(COUNT(structures))];
    CK_ULONG size = structure->words * sizeof(CK_ULONG), *words = maybe_bytes(size);
    for (size_t i = 0; words && i < structure->fields; i++)
        words[structure->pointer[i]] = (CK_ULONG)maybe_bytes(words[structure->size[i]] = below(40));
    if (mechanism)
        *mechanism = (CK_MECHANISM){structure->mechanism, words, size};
    return mechanism;
}

static struct argument some_argument(const struct shape *shape)
{
    struct argument argument = {NULL, below(12), NULL};
    CK_ATTRIBUTE *attributes;
    switch (shape->kind) {
    case KIND_MECHANISM:
        return (struct argument){some_mechanism()};
    case KIND_SETUP:
        return (struct argument){maybe_bytes(sizeof(CK_C_INITIALIZE_ARGS))};
    case KIND_UNREAD:
    case KIND_RESULT:
        return (struct argument){maybe_bytes(shape->unit)};
    case KIND_TEMPLATE:
    case KIND_QUERY:
        argument.pointer = attributes = maybe_bytes(argument.number * shape->unit);
        for (size_t i = 0; attributes && i < argument.number; i++)
            attributes[i].pValue = maybe_bytes(attributes[i].ulValueLen = below(40));
        return argument;
    case KIND_OUTPUT:
    case KIND_BATCH:
        if ((argument.count = maybe_bytes(sizeof(CK_ULONG))))
            *argument.count = argument.number;
        /* fall through */
    case KIND_BYTES:
    case KIND_FILL:
        argument.pointer = maybe_bytes(argument.number * shape->unit);
        /* fall through */
    default:
        return argument;
    }
}

static CK_ULONG sum;

static void add(const void *data, size_t size)
{
    sum = sum * 31 + (data != NULL);
    for (size_t i = 0; data && i < size; i++)
        sum = sum * 31 + ((const CK_BYTE *)data)[i];
}

static void add_mechanism(const CK_MECHANISM *mechanism)
{
    const CK_ULONG *words = mechanism->pParameter;
    add(&mechanism->mechanism, sizeof(CK_ULONG));
    for (size_t s = 0; words && s < COUNT(structures); s++) {
        if (structures[s].mechanism != mechanism->mechanism || !structures[s].fields
            || structures[s].words * sizeof *words != mechanism->ulParameterLen)
            continue;
        for (size_t i = 0; i < structures[s].fields; i++)
            add((void *)words[structures[s].pointer[i]], words[structures[s].size[i]]);
        return;
    }
    add(words, mechanism->ulParameterLen);
}

/* Reads all input, or all output, as an engine or a host would. */
static CK_ULONG checksum(enum function function, const struct argument *argument, bool of_output)
{
    sum = 0;
    for (const struct shape *shape = shapes[function]; shape->kind; shape++, argument++) {
        const CK_ATTRIBUTE *attributes = argument->pointer;
        add(argument->pointer, 0);
        if (shape->kind == (of_output ? KIND_QUERY : KIND_TEMPLATE)) {
            for (size_t i = 0; attributes && i < argument->number; i++) {
                add(&attributes[i].type, sizeof(CK_ULONG));
                add(attributes[i].pValue, attributes[i].ulValueLen);
            }
        }
        if (!of_output && shape->kind == KIND_VALUE)
            add(&argument->number, sizeof(CK_ULONG));
        if (!of_output && shape->kind == KIND_MECHANISM && argument->pointer)
            add_mechanism(argument->pointer);
        if (shape->kind == (of_output ? KIND_FILL : KIND_BYTES))
            add(argument->pointer, argument->number);
        if (of_output && shape->kind == KIND_RESULT)
            add(argument->pointer, shape->unit);
        if (of_output && argument->count)
            add(argument->pointer, *argument->count * shape->unit);
    }
    return sum;
}

static void fill(void *data, size_t size)
{
    if (data)
        memset(data, 1 + below(255), size);
}

/* Damage can ask for a lot. Touching both ends of the room shows that it is there. */
static CK_ULONG use(CK_BYTE *data, CK_ULONG room, size_t unit)
{
    CK_ULONG used = below((room < 64 ? room : 64) + 1);
    if (data && room)
        data[room * unit - 1] = 1;
    fill(data, used * unit);
    return used;
}

static CK_ULONG input;

static CK_RV answer(enum function function, struct argument *argument)
{
    input = checksum(function, argument, false);
    for (const struct shape *shape = shapes[function]; shape->kind; shape++, argument++) {
        CK_ATTRIBUTE *each = argument->pointer;
        if (shape->kind == KIND_RESULT)
            fill(argument->pointer, shape->unit);
        if (shape->kind == KIND_FILL)
            use(argument->pointer, argument->number, 1);
        if (argument->count)
            *argument->count = use(argument->pointer, argument->number, shape->unit);
        for (size_t i = 0; shape->kind == KIND_QUERY && each && i < argument->number; i++)
            each[i].ulValueLen = use(each[i].pValue, each[i].ulValueLen, 1);
    }
    return CKR_OK;
}

static void damage(struct message *message)
{
    static const CK_ULONG edges[] = {0, 1, 7, 8, 40, 48, 1024, 1025, 1UL << 16, MAX_DATA + 1, -8, -1};
    for (int times = 1 + below(3); times-- && message->size >= sizeof(CK_ULONG);) {
        CK_ULONG *word = (CK_ULONG *)message->data + below(message->size / sizeof *word);
        switch (below(8)) {
        case 0:
            message->size = below(message->size);
            break;
        case 1:
            message->data[below(message->size < 16 ? message->size : 16)] = below(100);
            break;
        case 2:
        case 3:
            *word += below(17) - 8;
            break;
        default:
            *word = edges[below(COUNT(edges))];
        }
    }
}

/* Through a real socket, and into a buffer with no spare room. */
static bool carry(struct message *message, bool damaged)
{
    int pair[2];
    struct message arrived = {0};
    assert(socketpair(AF_UNIX, SOCK_STREAM, 0, pair) == 0);
    ((struct header *)message->data)->size = message->size - sizeof(struct header);
    if (damaged)
        damage(message);
    if (damaged && below(2))
        assert(write(pair[0], message->data, message->size) == (ssize_t)message->size);
    else
        assert(message_send(message, pair[0]));
    close(pair[0]);
    bool whole = message_receive(&arrived, pair[1], NULL, NULL) == ARRIVED;
    close(pair[1]);
    message_wipe(message);
    if (whole) {
        *message = (struct message){malloc(arrived.size), arrived.size, arrived.size, 0, false};
        memcpy(message->data, arrived.data, arrived.size);
    }
    message_wipe(&arrived);
    return whole;
}

enum { WHOLE, BAD_REQUEST, BAD_REPLY };

static bool round_trip(enum function function, int fault)
{
    struct argument arguments[MAX_ARGUMENTS];
    struct message request = {0}, reply = {0};
    struct received call = {0};
    CK_RV result;
    for (size_t i = 0; shapes[function][i].kind; i++)
        arguments[i] = some_argument(&shapes[function][i]);
    assert(write_request(&request, function, arguments));
    bool passed = carry(&request, fault == BAD_REQUEST) && read_request(&request, &call);
    if (passed) {
        assert(run_request(&call, answer) == CKR_OK);
        assert(fault == BAD_REQUEST || input == checksum(function, arguments, false));
        CK_ULONG output = checksum(call.function, call.arguments, true);
        assert(write_reply(&reply, &call, CKR_OK));
        if (fault != BAD_REQUEST) {
            passed = carry(&reply, fault == BAD_REPLY)
                     && read_reply(&reply, function, arguments, &result);
            assert(fault || (result == CKR_OK && output == checksum(function, arguments, true)));
        }
    }
    assert(passed || fault);
    received_free(&call);
    message_wipe(&request);
    message_wipe(&reply);
    while (made_count)
        free(made[--made_count]);
    return passed;
}

int main(int count, char **arguments)
{
    long passed[3] = {0}, refused[3] = {0};
    for (long round = atol(arguments[1]); round > 0; round--) {
        enum function function = below(COUNT(shapes));
        if (shapes[function][0].kind != KIND_END)
            (round_trip(function, round % 3) ? passed : refused)[round % 3]++;
    }
    printf("%ld %ld %ld\n", passed[WHOLE], refused[BAD_REQUEST], refused[BAD_REPLY]);
}
