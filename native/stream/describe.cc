#include "stream/describe.h"

#include <charconv>

namespace snapferry {
namespace {

using A = Attribute;
using T = CommandType;

std::string inBase(uint64_t value, int base) {
  std::array<char, 24> digits{};
  return {digits.data(), std::to_chars(digits.data(), digits.data() + digits.size(), value, base).ptr};
}

std::string escaped(Bytes bytes) {
  constexpr Bytes kSpecial = "\a\b\x1b\f\n\r\t\v \\";
  constexpr Bytes kLetters = "abefnrtv \\";
  std::string text;
  for (const char character : bytes) {
    const auto byte = static_cast<uint8_t>(character);
    if (const size_t index = kSpecial.find(character); index != Bytes::npos) {
      text += {'\\', kLetters[index]};
    } else if (byte < 0x20 || byte > 0x7e) {
      text += "\\" + inBase(01000 + byte, 8).substr(1);
    } else {
      text += character;
    }
  }
  return text;
}

std::string localTime(FileTime time) {
  tm fields{};
  std::array<char, 64> text{};
  if (!localDate(time.tv_sec, fields)) return std::to_string(time.tv_sec);
  return {text.data(), std::strftime(text.data(), text.size(), "%FT%T%z", &fields)};
}

std::string padded(std::string text, size_t width) {
  text.resize(std::max(width, text.size() + 1), ' ');
  return text;
}

}  // namespace

std::string CommandDescriber::describe(const Command& command) {
  if (command.type() == T::kEnd) return {};
  const bool starts = startsSubvolume(command.type());
  if (starts) subvolume_ = "./" + escaped(command.path());
  const std::string path = starts ? subvolume_ : located(command.path());
  const std::string rest = details(command);
  return padded(commandName(command.type()), 16) + (rest.empty() ? path : padded(path, 32) + rest) + "\n";
}

std::string CommandDescriber::located(Bytes path) const { return subvolume_ + "/" + escaped(path); }

std::string CommandDescriber::details(const Command& command) const {
  const auto number = [&](A attribute) { return std::to_string(command.u64(attribute)); };
  const auto small = [&](A attribute) { return std::to_string(command.has(attribute) ? command.u32(attribute) : 0); };
  const auto text = [&](A attribute) { return escaped(command.bytes(attribute)); };
  const auto length = [&](A attribute) { return std::to_string(command.bytes(attribute).size()); };
  const auto time = [&](A attribute) { return localTime(command.time(attribute)); };
  const auto identity = [&] { return "uuid=" + command.uuid(A::kUuid).text() + " transid=" + number(A::kCtransid); };
  const auto offset = [&] { return "offset=" + number(A::kFileOffset); };
  switch (command.type()) {
    case T::kSubvol: return identity();
    case T::kSnapshot:
      return identity() + " parent_uuid=" + command.uuid(A::kCloneUuid).text() +
             " parent_transid=" + number(A::kCloneCtransid);
    case T::kMknod: return "mode=" + inBase(command.u64(A::kMode), 8) + " dev=0x" + inBase(command.u64(A::kRdev), 16);
    case T::kSymlink:
    case T::kLink: return "dest=" + text(A::kPathLink);
    case T::kRename: return "dest=" + located(command.bytes(A::kPathTo));
    case T::kSetXattr:
      return "name=" + text(A::kXattrName) + " data=" + text(A::kXattrData) + " len=" + length(A::kXattrData);
    case T::kRemoveXattr: return "name=" + text(A::kXattrName);
    case T::kWrite: return offset() + " len=" + length(A::kData);
    case T::kClone:
      return offset() + " len=" + number(A::kCloneLen) + " from=" + located(command.bytes(A::kClonePath)) +
             " clone_offset=" + number(A::kCloneOffset);
    case T::kTruncate: return "size=" + number(A::kSize);
    case T::kChmod: return "mode=" + inBase(command.u64(A::kMode), 8);
    case T::kChown: return "gid=" + number(A::kGid) + " uid=" + number(A::kUid);
    case T::kUtimes: return "atime=" + time(A::kAtime) + " mtime=" + time(A::kMtime) + " ctime=" + time(A::kCtime);
    case T::kUpdateExtent: return offset() + " len=" + number(A::kSize);
    case T::kFallocate: return "mode=" + small(A::kFallocateMode) + " " + offset() + " len=" + number(A::kSize);
    case T::kFileattr: return "fileattr=0x" + inBase(command.u64(A::kFileattr), 16);
    case T::kEncodedWrite:
      return offset() + " len=" + length(A::kData) + ", unencoded_file_len=" + number(A::kUnencodedFileLen) +
             ", unencoded_len=" + number(A::kUnencodedLen) + ", unencoded_offset=" + number(A::kUnencodedOffset) +
             ", compression=" + small(A::kCompression) + ", encryption=" + small(A::kEncryption);
    default: return {};
  }
}

}  // namespace snapferry
