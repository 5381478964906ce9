#pragma once

#include "base/cancel.h"
#include "base/files/file_range.h"
#include "verify/entry_facts.h"

namespace snapferry {

// SHA-256 digests that two machines compare in place of the things themselves.

// Read from the disk, not from the cache. Holes and zeros count the same, and long holes cost nothing.
std::string contentDigest(int file, FileRange range, Bytes path, const Cancel& cancel);

// Of the names in a directory, without those of nested subvolumes, which no stream carries.
std::string listingDigest(int directory);

// Puts its digest in place of each xattr's value.
void digestXattrs(EntryFacts& facts);

}  // namespace snapferry
