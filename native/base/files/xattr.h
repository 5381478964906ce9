#pragma once

#include <sys/xattr.h>

#include <optional>
#include <string>

#include "base/error.h"

namespace snapferry {

inline constexpr const char* kAccessAcl = "system.posix_acl_access";
inline constexpr const char* kDefaultAcl = "system.posix_acl_default";
inline constexpr const char* kCapability = "security.capability";
inline constexpr const char* kCompressionProperty = "btrfs.compression";

// An xattr is one item of a tree leaf. The kernel refuses a larger one with ENOSPC, however empty the disk is.
inline bool xattrFits(std::string_view name, std::string_view value, uint32_t nodeSize) {
  constexpr size_t kLeafAndItemHeaders = 101 + 25 + 30;
  return name.size() + value.size() + kLeafAndItemHeaders <= nodeSize;
}

inline Error xattrTooLarge(std::string_view name, std::string_view value, std::string_view path, uint32_t nodeSize) {
  return {codes::kXattrRejected,
          "cannot set the xattr " + quote(name) + " on " + quote(path) + ": its " + std::to_string(value.size()) +
              " bytes do not fit into this filesystem's tree nodes of " + std::to_string(nodeSize),
          E2BIG};
}

// `get(buffer, size)` is one of the getxattr calls.
template <typename Get>
std::optional<std::string> readXattrWith(Get&& get, std::string_view path) {
  const ssize_t size = get(nullptr, 0);
  if (size < 0 && (errno == ENODATA || errno == EOPNOTSUPP)) return std::nullopt;
  std::string value(static_cast<size_t>(check(size, "read an xattr of", path)), '\0');
  value.resize(static_cast<size_t>(check(get(value.data(), value.size()), "read an xattr of", path)));
  return value;
}

inline std::optional<std::string> readXattr(int fd, const char* name, std::string_view path) {
  return readXattrWith([&](char* into, size_t size) { return ::fgetxattr(fd, name, into, size); }, path);
}

}  // namespace snapferry
