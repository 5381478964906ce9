#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "stream/command.h"

namespace snapferry {

// A run of whole, checked commands from one stream. Copies share the memory.
struct Block {
  std::shared_ptr<const void> memory;
  Bytes bytes;
  uint32_t version = 0;
  bool startsWithHeader = false;

  static Block owning(std::string bytes, uint32_t version, bool startsWithHeader) {
    auto memory = std::make_shared<const std::string>(std::move(bytes));
    return {memory, *memory, version, startsWithHeader};
  }

  Bytes commands() const { return bytes.substr(startsWithHeader ? kStreamHeaderSize : 0); }

  size_t expectationBytes() const {
    size_t total = 0;
    forEachRaw([&](Bytes raw) { total += isExpectation(raw) ? raw.size() : 0; });
    return total;
  }

  template <typename Visit>
  void forEachRaw(Visit&& visit) const {
    for (Bytes rest = commands(); !rest.empty();) {
      const Bytes raw = rest.substr(0, commandSize(rest.data()));
      rest.remove_prefix(raw.size());
      visit(raw);
    }
  }

  // Passes over expectations, which have no attributes.
  template <typename Visit>
  void forEach(Visit&& visit) const {
    forEachRaw([&](Bytes raw) {
      if (!isExpectation(raw)) visit(Command(raw, version));
    });
  }
};

// Gives the next block, or nothing at the end.
using BlockSource = std::function<std::optional<Block>()>;

}  // namespace snapferry
