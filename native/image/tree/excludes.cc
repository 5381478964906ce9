#include "image/tree/excludes.h"

#include <fnmatch.h>

#include <algorithm>
#include <sstream>

namespace snapferry::image {
namespace {

std::vector<std::string> split(const std::string& path) {
  std::vector<std::string> parts;
  std::istringstream stream(path);
  for (std::string part; std::getline(stream, part, '/');) {
    if (!part.empty()) parts.push_back(part);
  }
  return parts;
}

// A name such as "Photos [old]" is meant as it is typed.
bool fits(const std::string& part, const std::string& name) {
  return part == name || ::fnmatch(part.c_str(), name.c_str(), 0) == 0;
}

}  // namespace

Excludes::Excludes(const std::vector<std::string>& patterns, const std::vector<std::string>& places) {
  Excludes atRoot;
  for (const std::string& pattern : patterns) {
    const auto parts = std::make_shared<const std::vector<std::string>>(split(pattern));
    if (!parts->empty()) atRoot.add({parts, 0});
  }
  for (const std::string& place : places) {
    Excludes there = atRoot;
    for (const std::string& name : split(place)) there = there.inside(name);
    everything_ = everything_ || there.everything_;
    for (const Cursor& cursor : there.cursors_) add(cursor);
  }
}

void Excludes::add(const Cursor& cursor) {
  const auto same = [&](const Cursor& other) { return other.parts == cursor.parts && other.at == cursor.at; };
  if (std::any_of(cursors_.begin(), cursors_.end(), same)) return;
  cursors_.push_back(cursor);
  // `**` also stands for no directory at all.
  if ((*cursor.parts)[cursor.at] == "**" && cursor.at + 1 < cursor.parts->size()) add({cursor.parts, cursor.at + 1});
}

bool Excludes::matches(const std::string& name) const {
  return everything_ || std::any_of(cursors_.begin(), cursors_.end(), [&](const Cursor& cursor) {
           return cursor.at + 1 == cursor.parts->size() && fits(cursor.parts->back(), name);
         });
}

Excludes Excludes::inside(const std::string& name) const {
  Excludes next;
  next.everything_ = matches(name);
  for (const Cursor& cursor : cursors_) {
    const std::string& part = (*cursor.parts)[cursor.at];
    if (part == "**") {
      next.add(cursor);
    } else if (cursor.at + 1 < cursor.parts->size() && fits(part, name)) {
      next.add({cursor.parts, cursor.at + 1});
    }
  }
  return next;
}

}  // namespace snapferry::image
