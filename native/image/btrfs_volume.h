#pragma once

#include <vector>

#include "image/tree/entry.h"

// For a btrfs filesystem on one device.
namespace snapferry::image {

// The parts of the device that chunks occupy, in order.
std::vector<Range> deviceExtents(int fd);
// Shrinking moves the chunks that lie beyond the new end.
void resizeDevice(int fd, uint64_t bytes);

uint64_t defaultSubvolume(int fd);
void setDefaultSubvolume(int fd, uint64_t id);

}  // namespace snapferry::image
