#include "transfer/transfer.h"

#include <doctest/doctest.h>
#include <sys/mman.h>

#include <cstdlib>
#include <random>

#include "analysis/estimator.h"
#include "base/files/beneath.h"
#include "base/files/io.h"
#include "btrfs/snapshots/listing.h"
#include "test/support.h"

namespace snapferry::test {
namespace {

using A = Attribute;
using T = CommandType;

std::string contentOf(int fd) {
  std::string bytes(static_cast<size_t>(statOf(fd).st_size), '\0');
  readAt(fd, bytes.data(), bytes.size(), 0, "the file");
  return bytes;
}

Fd memoryFile(Bytes content = {}) {
  Fd fd(check(::memfd_create("test", MFD_CLOEXEC), "make a file in memory"));
  writeAt(fd.get(), content, 0, "the file");
  return fd;
}

TransferResult run(const SourceSpec& source, const std::vector<SinkSpec>& sinks) {
  std::atomic<uint64_t> passed{0};
  return transfer(source, sinks, Cancel(), passed);
}

TransferResult feed(Bytes stream, const std::vector<SinkSpec>& sinks, Link link = {}) {
  const Fd file = memoryFile(stream);
  SourceSpec source;
  source.link = link;
  source.link.fd = file.get();
  return run(source, sinks);
}

SinkSpec writingTo(Link link) {
  SinkSpec sink;
  sink.link = link;
  return sink;
}

// Files that compress and files that do not, some of them cloned, renamed and written again.
std::string busyCommands(unsigned files) {
  std::mt19937 random(3);
  std::string commands = create(T::kMkdir, "d");
  for (unsigned i = 0; i < files; ++i) {
    const std::string name = "d/" + std::to_string(i);
    std::string data(i % 40 == 0 ? 300000 : 8192, static_cast<char>('a' + i % 26));
    if (i % 80 == 0) std::generate(data.begin(), data.end(), [&] { return static_cast<char>(random()); });
    commands += create(T::kMkfile, "o") + move("o", name) + writeTo(name, 0, data);
    if (i % 7 != 6) continue;
    const std::string earlier = "d/" + std::to_string(i - 1);
    commands += on(T::kClone, name)
                    .u64(A::kFileOffset, 4096)
                    .u64(A::kCloneLen, 4096)
                    .add(A::kCloneUuid, kTestUuid)
                    .u64(A::kCloneCtransid, 1)
                    .add(A::kClonePath, earlier)
                    .u64(A::kCloneOffset, 0)
                    .finish();
    commands += writeTo(earlier, 0, "again") + move("d", "e") + move("e", "d");
  }
  return commands;
}

TEST_CASE("a stream crosses each kind of link unchanged") {
  const std::string stream = streamOf(busyCommands(200));
  for (Link link : {Link{-1, true, -1, true}, Link{-1, true, -1, false}, Link{-1, false, -1, true}}) {
    const Fd wire = memoryFile();
    const Fd arrived = memoryFile();
    link.fd = wire.get();
    REQUIRE_FALSE(feed(stream, {writingTo(link)}).sinks[0].failure);
    CHECK((contentOf(wire.get()).size() < stream.size() * 3 / 4) == link.compress);
    CHECK_FALSE(feed(contentOf(wire.get()), {writingTo({arrived.get()})}, link).sourceFailure);
    CHECK(contentOf(arrived.get()) == stream);
    CHECK(feed(contentOf(wire.get()).substr(0, 5000), {writingTo({arrived.get()})}, link).sourceFailure);
  }
}

TEST_CASE("a sink that fails does not stop the others") {
  const std::string stream = streamOf(busyCommands(200));
  Pipe broken = makePipe();
  broken.readEnd.reset();
  const Fd sound = memoryFile();
  const TransferResult result = feed(stream, {writingTo({broken.writeEnd.get()}), writingTo({sound.get()})});
  CHECK(result.sinks[0].failure);
  CHECK(contentOf(sound.get()) == stream);
}

// A new folder, with a staging folder, on the btrfs that SNAPFERRY_TEST_BTRFS names.
struct Destination {
  Destination() {
    const char* mount = std::getenv("SNAPFERRY_TEST_BTRFS");
    REQUIRE_MESSAGE(mount != nullptr, "SNAPFERRY_TEST_BTRFS must name a directory on btrfs");
    std::string path = std::string(mount) + "/XXXXXX";
    REQUIRE(::mkdtemp(path.data()) != nullptr);
    folder = openDirectory(AT_FDCWD, path);
    ::mkdirat(folder.get(), ".snapferry", 0700);
    staging = openDirectory(folder.get(), ".snapferry");
  }

  SinkSpec sink(unsigned threads) const {
    ReceiverOptions options;
    options.destination = folder.get();
    options.staging = staging.get();
    options.threads = threads;
    SinkSpec spec;
    spec.receive = options;
    return spec;
  }

  std::string file(Bytes path) const { return contentOf(openFileBeneath(folder.get(), path).get()); }
  bool isEmpty() const { return listDirectory(folder.get()).size() == 1 && listDirectory(staging.get()).empty(); }

  Fd folder;
  Fd staging;
};

TEST_SUITE("btrfs") {
  TEST_CASE("what is received and sent again arrives the same, with and without threads") {
    const Destination first;
    REQUIRE_FALSE(feed(streamOf(busyCommands(700)), {first.sink(3)}).sinks[0].failure);
    CHECK(first.file("made/d/5") == "again" + std::string(8187, 'f'));
    CHECK(first.file("made/d/6") == std::string(4096, 'g') + std::string(4096, 'f'));

    const Fd made = openDirectory(first.folder.get(), "made");
    const std::array<Destination, 2> copies;
    SourceSpec source;
    source.send = SendOptions{made.get(), -1, {}, 1};
    const TransferResult result = run(source, {copies[0].sink(0), copies[1].sink(2)});
    CHECK(result.passedBytes == estimate(*source.send, Cancel()).streamBytes);
    for (const Destination& copy : copies) {
      CHECK(subvolumesIn(copy.folder.get()).at(0).info.receivedUuid.bytes() == kTestUuid);
      for (int i = 0; i < 700; ++i)
        REQUIRE(copy.file("made/d/" + std::to_string(i)) == first.file("made/d/" + std::to_string(i)));
    }
  }

  TEST_CASE("a cut stream leaves a checkpoint, from which the rest arrives") {
    const std::string stream = streamOf(busyCommands(300));
    const Destination destination;
    SinkSpec sink = destination.sink(2);
    ReceiverOptions options = sink.receive.value_or(ReceiverOptions());
    options.checkpoints = CheckpointPolicy{"ab", kMiB, std::chrono::seconds(1000)};
    sink.receive = options;
    REQUIRE(feed(stream.substr(0, stream.size() * 3 / 4), {sink}).sourceFailure);
    const std::vector<std::string> left = listDirectory(destination.staging.get());
    REQUIRE(left.size() == 1);

    const Fd file = memoryFile(stream);
    SourceSpec source;
    source.link.fd = file.get();
    source.resume = CheckpointName::parse(left[0]).value_or(CheckpointName()).position;
    options.resumeFrom = left[0];
    sink.receive = options;
    CHECK(run(source, {sink}).passedBytes < stream.size() / 3);
    CHECK(destination.file("made/d/299") == std::string(8192, 'n'));
    CHECK(listDirectory(destination.staging.get()).empty());
  }

  TEST_CASE("random commands either apply, or fail and leave nothing") {
    const std::array<Bytes, 8> paths{"a", "b", "a/b", "a/b/c", "", "../x", "/x", "b/x"};
    std::mt19937 random(4);
    const auto path = [&] { return paths.at(random() % paths.size()); };
    const Destination destination;
    for (unsigned round = 0; round < 150; ++round) {
      std::string commands = create(T::kMkdir, "a") + create(T::kMkfile, "a/b");
      for (int i = 0; i < 6; ++i) {
        CommandWriter writer(static_cast<T>(3 + random() % 18), 2);
        for (const A attribute : {A::kPath, A::kPathTo, A::kPathLink, A::kClonePath}) writer.add(attribute, path());
        for (const A attribute : {A::kSize, A::kUid, A::kGid, A::kRdev, A::kMode, A::kFileOffset, A::kCloneOffset,
                                  A::kCloneLen, A::kCloneCtransid}) {
          writer.u64(attribute, random() % 3 * 4096);
        }
        writer.add(A::kCloneUuid, kTestUuid).add(A::kXattrName, "user.x").add(A::kXattrData, "y");
        commands += writer.time(A::kAtime, {}).time(A::kMtime, {}).add(A::kData, "data").finish();
      }
      if (!feed(streamOf(commands), {destination.sink(round % 3)}).sinks[0].failure) {
        deleteSubvolume(destination.folder.get(), "made");
      }
      REQUIRE(destination.isEmpty());
    }
  }
}

}  // namespace
}  // namespace snapferry::test
