#include "transfer/pump/copy.h"

#include <poll.h>
#include <sys/ioctl.h>

#include "base/files/sound_read.h"
#include "base/sha256.h"
#include "receiver/files/writeback.h"
#include "transfer/pump/output.h"

namespace snapferry {
namespace {

constexpr size_t kCopySize = 256 * kKiB;
constexpr uint64_t kBytesBetweenWritebacks = 16 * kMiB;

// Every chunk but the last is whole, so the result does not depend on how the pipe cut the bytes.
class FastDigest {
 public:
  void add(Bytes bytes) {
    std::array<char, sizeof lanes_> padded{};
    for (; !bytes.empty(); bytes.remove_prefix(std::min(bytes.size(), padded.size()))) {
      const char* row = bytes.data();
      if (bytes.size() < padded.size()) {
        bytes.copy(padded.data(), bytes.size());
        row = padded.data();
      }
      for (size_t i = 0; i < lanes_.size(); ++i) {
        lanes_[i] = (lanes_[i] ^ load<uint64_t>(row + 8 * i)) * 0x9e3779b97f4a7c15;
        lanes_[i] ^= lanes_[i] >> 29;
      }
    }
  }
  std::string asHex() const { return hex({reinterpret_cast<const char*>(lanes_.data()), sizeof lanes_}); }

 private:
  std::array<uint64_t, 4> lanes_{1, 2, 3, 4};
};

}  // namespace

Copied copyBytes(const CopySpec& spec, const Cancel& cancel, std::atomic<uint64_t>& progress) {
  Output output(spec.to, cancel, spec.bytesPerSecond, spec.writeTimeoutMs);
  std::optional<Sha256> sha256;
  if (spec.sha256) sha256.emplace();
  FastDigest digest;
  std::string buffer(kCopySize, '\0');
  const bool isPatient = spec.pastDamage && S_ISREG(statOf(spec.from).st_mode);
  Copied copied;
  while (copied.bytes < spec.limit) {
    const auto wanted = static_cast<size_t>(std::min<uint64_t>(kCopySize, spec.limit - copied.bytes));
    FileRanges lost;
    const Bytes chunk(buffer.data(), isPatient
                                         ? readSoundParts(spec.from, buffer.data(), wanted, copied.bytes, lost, cancel)
                                         : readFully(spec.from, buffer.data(), wanted, cancel));
    cancel.throwIfRequested();
    sha256 ? sha256->add(chunk) : digest.add(chunk);
    if (spec.to >= 0) output.write(chunk);
    copied.bytes += chunk.size();
    progress = copied.bytes;
    if (chunk.size() < wanted) break;
    // It does nothing for a pipe.
    if (copied.bytes % kBytesBetweenWritebacks == 0) Writeback::startNow(spec.to);
  }
  if (copied.bytes == spec.limit) {
    int waiting = 0;
    cancel.waitFor(spec.from, POLLIN);
    check(::ioctl(spec.from, FIONREAD, &waiting), "look into a pipe");
    copied.atEnd = waiting == 0;
  }
  copied.digest = sha256 ? sha256->finishAsHex() : digest.asHex();
  return copied;
}

}  // namespace snapferry
