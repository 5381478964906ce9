#pragma once

#include <optional>
#include <string>

#include "base/bytes.h"
#include "base/cancel.h"

namespace snapferry {

// Pipes, sockets and files read or written in sequence, blocking or not.

// Returns 0 at the end. Silence for `timeoutMs` counts as a lost link; -1 waits for ever.
size_t readSome(int fd, char* into, size_t capacity, const Cancel& cancel, int timeoutMs = -1);
// Returns less than `size` only at the end.
size_t readFully(int fd, char* into, size_t size, const Cancel& cancel, int timeoutMs = -1);
void writeFully(int fd, Bytes bytes, const Cancel& cancel, int timeoutMs = -1);

// Files at an offset. `path` is for messages.

size_t readAt(int fd, char* into, size_t size, uint64_t offset, Bytes path);
void writeAt(int fd, Bytes bytes, uint64_t offset, Bytes path);
// The start of the first data at or after `offset`, if any.
std::optional<uint64_t> nextData(int fd, uint64_t offset, Bytes path);
uint64_t nextHole(int fd, uint64_t offset, Bytes path);

}  // namespace snapferry
