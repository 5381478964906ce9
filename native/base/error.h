#pragma once

#include <cerrno>
#include <exception>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>

namespace snapferry {

// Values of Error::code() for failures that are not a system call's.
namespace codes {
inline constexpr const char* kSystem = "SYSTEM";
inline constexpr const char* kCorrupt = "STREAM_CORRUPT";
inline constexpr const char* kTruncated = "STREAM_TRUNCATED";
inline constexpr const char* kUnsupported = "STREAM_UNSUPPORTED";
inline constexpr const char* kUnsafe = "STREAM_UNSAFE";
inline constexpr const char* kStreamChanged = "STREAM_CHANGED";
inline constexpr const char* kParentMissing = "PARENT_MISSING";
inline constexpr const char* kNameTaken = "NAME_TAKEN";
inline constexpr const char* kXattrRejected = "XATTR_REJECTED";
inline constexpr const char* kIncomplete = "INCOMPLETE";
inline constexpr const char* kDamaged = "DAMAGED";
inline constexpr const char* kSendFailed = "SEND_FAILED";
inline constexpr const char* kLinkLost = "LINK_LOST";
inline constexpr const char* kCancelled = "CANCELLED";
inline constexpr const char* kMissingLibrary = "MISSING_LIBRARY";
inline constexpr const char* kBadInput = "BAD_INPUT";
}  // namespace codes

class Error : public std::runtime_error {
 public:
  Error(const char* code, const std::string& message, int number = 0)
      : std::runtime_error(message), code_(code), number_(number) {}

  const char* code() const { return code_; }
  bool is(std::string_view code) const { return code == code_; }
  // The errno behind the failure, or 0.
  int number() const { return number_; }

 private:
  const char* code_;
  int number_;
};

// Escapes control characters and invalid UTF-8, so that a name cannot drive a terminal.
std::string printable(std::string_view bytes);
std::string quote(std::string_view bytes);

Error systemError(int number, std::string_view step, std::string_view path = {}, const char* code = codes::kSystem);

// The disk could not give what was asked for, or gave what btrfs knows to be wrong.
inline bool isDiskDamage(const Error& failure) { return failure.number() == EIO || failure.number() == EUCLEAN; }

// Passes a system call's result through, or throws "cannot <step> '<path>': <reason>".
template <typename Result>
Result check(Result result, std::string_view step, std::string_view path = {}) {
  if (result < 0) throw systemError(errno, step, path);
  return result;
}

// Runs `work` and returns its failure, for threads and loops that must carry on.
template <typename Work>
std::optional<Error> attempt(Work&& work) {
  try {
    work();
    return std::nullopt;
  } catch (const Error& error) {
    return error;
  } catch (const std::exception& error) {
    return Error(codes::kSystem, error.what());
  }
}

}  // namespace snapferry
