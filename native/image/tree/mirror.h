#pragma once

#include "image/tree/file_copy.h"

namespace snapferry::image {

// Makes the target equal to the source. All that is gone or changed is deleted before anything is added, so the
// target never needs more room than the result. Names in `kept` stay in the target's root if the source lacks them.
void mirror(const Tree& tree, const std::vector<std::string>& kept, const CopyControl& control);

}  // namespace snapferry::image
