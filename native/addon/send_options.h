#pragma once

#include "addon/glue.h"
#include "btrfs/snapshots/send_options.h"

namespace snapferry::addon {

inline SendOptions readSendOptions(const Fields& in) {
  return {in.integer("snapshot"),      in.integer("parent"),
          in.integers("cloneSources"), static_cast<uint32_t>(in.integer("version", 1)),
          in.flag("compressed"),       in.flag("noData"),
          in.flag("healParent")};
}

}  // namespace snapferry::addon
