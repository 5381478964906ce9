#pragma once

#include "addon/gaps.h"
#include "base/files/beneath.h"
#include "btrfs/snapshots/send_options.h"

namespace snapferry::addon {

inline SendOptions readSendOptions(const Fields& in) {
  SendOptions send{in.integer("snapshot"),      in.integer("parent"),
                   in.integers("cloneSources"), static_cast<uint32_t>(in.integer("version", 1)),
                   in.flag("compressed"),       in.flag("noData"),
                   in.flag("healParent")};
  send.delta = in.flag("delta") && send.parent >= 0;
  std::vector<Gap> damaged = readGaps(in, "damagedInParent");
  std::sort(damaged.begin(), damaged.end(),
            [](const Gap& one, const Gap& other) { return one.range.start < other.range.start; });
  for (const auto& [path, range] : damaged) {
    Stat status{};
    if (attempt([&, &name = path] { status = statBeneath(send.parent, name); }) || !S_ISREG(status.st_mode) ||
        range.end > static_cast<uint64_t>(status.st_size))
      throw Error(codes::kParentMissing, "its backup is damaged in " + quote(path) + ", which the parent cannot mend");
    send.damagedInParent[status.st_ino].add(range);
  }
  return send;
}

}  // namespace snapferry::addon
