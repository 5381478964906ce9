#include <fuzzer/FuzzedDataProvider.h>

#include <cstdlib>
#include <filesystem>
#include <fstream>

#include "base/files/beneath.h"
#include "receiver/applier.h"
#include "test/support.h"

namespace snapferry {
namespace {

using A = Attribute;
namespace fs = std::filesystem;

// Few names, so that commands meet each other's files and links.
std::string somePath(FuzzedDataProvider& input) {
  const auto part = [&] { return input.PickValueInArray({"a", "b", "c", "a", "b", "", ".", "..", "outside", "file"}); };
  std::string path = part();
  for (auto more = input.ConsumeIntegralInRange(0, 5); more > 2; --more) path.append("/").append(part());
  return path;
}

uint64_t someNumber(FuzzedDataProvider& input) {
  const auto small = input.ConsumeIntegral<uint8_t>();
  if (small == 255) return input.ConsumeIntegral<uint64_t>();
  return small < 128 ? small % 8 * uint64_t{4096} : small * uint64_t{input.ConsumeIntegral<uint8_t>()};
}

std::string someCommand(FuzzedDataProvider& input) {
  using T = CommandType;
  const auto type = static_cast<T>(input.ConsumeIntegralInRange(3, 25));
  if (type == T::kEnd || type == T::kUpdateExtent) return test::create(T::kMkfile, somePath(input));
  CommandWriter writer(type, 2);
  writer.path(somePath(input));
  const std::string other = somePath(input);
  for (const A attribute : {A::kPathTo, A::kPathLink, A::kClonePath}) writer.add(attribute, other);
  const std::array<uint64_t, 3> numbers{someNumber(input), someNumber(input), someNumber(input)};
  for (const A attribute : {A::kFileOffset, A::kMode, A::kUid, A::kFileattr}) writer.u64(attribute, numbers[0]);
  for (const A attribute : {A::kSize, A::kCloneLen, A::kUnencodedLen, A::kGid}) writer.u64(attribute, numbers[1]);
  for (const A attribute : {A::kCloneOffset, A::kUnencodedFileLen, A::kRdev}) writer.u64(attribute, numbers[2]);
  const auto choice = input.ConsumeIntegral<uint8_t>();
  const std::array<Bytes, 5> xattrs{"user.x", "security.capability", "system.posix_acl_access",
                                    "system.posix_acl_default", "btrfs.compression"};
  const std::string data = input.ConsumeBytesAsString(input.ConsumeIntegralInRange(0, 44));
  writer.add(A::kXattrName, xattrs.at(choice % xattrs.size())).add(A::kXattrData, data);
  // Without the mode that keeps the size, one command could fill the disk.
  writer.u32(A::kFallocateMode, numbers[1] > kMiB ? 3 : choice % 4).u32(A::kCompression, choice % 9);
  writer.u64(A::kUnencodedOffset, choice % 2 == 0 ? 0 : numbers[0]).u64(A::kCloneCtransid, 1);
  writer.add(A::kCloneUuid, choice == 255 ? "another subvolum" : test::kTestUuid);
  return writer.time(A::kAtime, {}).time(A::kMtime, {choice, 0}).add(A::kData, data).finish();
}

// A folder with the root to build in, and beside it what must stay untouched.
class Ground {
 public:
  Ground() : path_(fs::path(std::getenv("SNAPFERRY_TEST_BTRFS")) / "ground") {
    fs::remove_all(path_);
    fs::create_directories(path_ / "outside");
    std::ofstream(path_ / "outside/file") << std::string(9000, 'x');
  }

  Fd freshRoot() const {
    fs::remove_all(path_ / "root");
    fs::create_directory(path_ / "root");
    return openDirectory(AT_FDCWD, path_ / "root");
  }

  std::string fingerprint() const {
    std::string times;
    for (const char* name : {".", "outside", "outside/file"})
      append(times, statAt(AT_FDCWD, path_ / name, name).st_ctim);
    return times;
  }

 private:
  fs::path path_;
};

void receive(FuzzedDataProvider& input) {
  static const Ground ground;
  const Fd root = ground.freshRoot();
  const std::string before = ground.fingerprint();
  {
    Relatives relatives(root.get(), {std::vector<int>(), true, -1});
    XattrSkips skips;
    const WriteOptions options{input.ConsumeBool()};
    const Threading threading{input.ConsumeIntegralInRange(0U, 2U), input.ConsumeBool()};
    Applier applier(root.get(), Uuid::from(test::kTestUuid.data()), relatives, options, skips, threading);
    // As in the receiver, only immediate commands can be followed by others after a failure.
    std::optional<Error> failure;
    while (input.remaining_bytes() > 0 && (threading.immediate || !failure)) {
      const Block block = Block::owning(someCommand(input), 2, false);
      failure = attempt([&] { applier.apply(Command(block.bytes, 2), block); });
    }
    if (!failure) attempt([&] { applier.settle(); });
  }
  if (ground.fingerprint() != before) std::abort();
}

}  // namespace
}  // namespace snapferry

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  FuzzedDataProvider input(data, size);
  snapferry::receive(input);
  return 0;
}
