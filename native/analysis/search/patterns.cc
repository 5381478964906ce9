#include "analysis/search/patterns.h"

#include <fnmatch.h>

#include <algorithm>
#include <clocale>

namespace snapferry {
namespace {

std::vector<std::string> partsOf(Bytes path) {
  std::vector<std::string> parts;
  while (!path.empty()) {
    const Bytes part = path.substr(0, path.find('/'));
    if (!part.empty()) parts.emplace_back(part);
    path.remove_prefix(std::min(path.size(), part.size() + 1));
  }
  return parts;
}

}  // namespace

Patterns::Patterns(const std::vector<std::string>& globs, std::string prefix, bool ignoreCase)
    : prefix_(std::move(prefix)), flags_(ignoreCase ? FNM_CASEFOLD : 0) {
  for (const std::string& glob : globs) {
    if (std::vector<std::string> parts = partsOf(glob); !parts.empty()) globs_.push_back(std::move(parts));
  }
}

bool Patterns::fits(const std::string& part, const std::string& name) const {
  // A name such as "Photos [old]" is meant as it is typed.
  if (part == name || ::fnmatch(part.c_str(), name.c_str(), flags_) == 0) return true;
  // That went by bytes. `?` and the case of a letter also apply to whole characters.
  static const locale_t utf8 = ::newlocale(LC_CTYPE_MASK, "C.UTF-8", nullptr);
  const auto isAscii = [](char byte) { return static_cast<uint8_t>(byte) < 0x80; };
  if (utf8 == nullptr || std::all_of(name.begin(), name.end(), isAscii)) return false;
  const locale_t before = ::uselocale(utf8);
  const bool fitsAsText = ::fnmatch(part.c_str(), name.c_str(), flags_) == 0;
  ::uselocale(before);
  return fitsAsText;
}

bool Patterns::fitsAll(const std::vector<std::string>& parts, const std::vector<std::string>& names) const {
  // Whether the parts so far can stand for that many names.
  std::vector<bool> reached(names.size() + 1);
  reached[0] = true;
  for (const std::string& part : parts) {
    const bool isAnyDepth = part == "**";
    if (!isAnyDepth || &part == &parts.back()) {
      for (size_t count = names.size(); count > 0; --count)
        reached[count] = reached[count - 1] && fits(part, names[count - 1]);
      reached[0] = false;
    }
    for (size_t count = 1; isAnyDepth && count <= names.size(); ++count)
      reached[count] = reached[count] || reached[count - 1];
  }
  return reached.back();
}

bool Patterns::match(const std::string& directory, const std::string& name) const {
  return std::any_of(globs_.begin(), globs_.end(), [&](const std::vector<std::string>& parts) {
    return fits(parts.back(), name) && fitsAll(parts, partsOf(prefix_ + directory + name));
  });
}

}  // namespace snapferry
