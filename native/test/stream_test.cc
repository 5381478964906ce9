#include <doctest/doctest.h>

#include <random>

#include "base/files/beneath.h"
#include "receiver/checkpoints.h"
#include "stream/codecs/codecs.h"
#include "stream/codecs/crc32c.h"
#include "stream/codecs/zstd.h"
#include "stream/inode_tracker.h"
#include "test/support.h"
#include "transfer/pump/resume.h"

namespace snapferry::test {
namespace {

using T = CommandType;

std::string sampleStream() {
  return streamOf(create(T::kMkfile, "o1") + move("o1", "f") + writeTo("f", 0, "hello") + writeTo("f", 5, " world"));
}

TEST_CASE("CRC32C gives the standard check value") { CHECK(~crc32c(~0U, "123456789") == 0xe3069283); }

TEST_CASE("the processor's CRC32C equals the portable one at every length and alignment") {
  MESSAGE("CRC32C: ", std::string(crc32cImplementation()));
  std::mt19937 random(1);
  std::string bytes(20000, '\0');
  for (char& byte : bytes) byte = static_cast<char>(random());
  for (size_t size = 0; size < 19000; size += size < 64 ? 1 : 97) {
    const Bytes part = Bytes(bytes).substr(size % 9, size);
    REQUIRE(crc32c(7, part) == crc32cPortable(7, part));
  }
}

TEST_CASE("END is encoded as the kernel does") {
  CHECK(hex(CommandWriter(T::kEnd, 1).finish()) == "000000001500506cc99d");
}

TEST_CASE("the reader gives the same bytes however the input is cut") {
  std::string large;
  for (uint64_t i = 0; i < 30; ++i) large += writeTo("f", i, std::string(130000 + i, 'x'));
  for (const std::string& stream : {sampleStream() + sampleStream(), streamOf(large) + sampleStream()}) {
    for (const size_t piece : {size_t{7}, size_t{4096}, SIZE_MAX}) {
      StringInput input(stream, piece);
      CHECK(readAll(input) == stream);
    }
  }
}

TEST_CASE("the reader can stop at END without reading on") {
  StringInput input(sampleStream() + "the rest");
  CHECK(readAll(input, true) == sampleStream());
  CHECK(input.consumed() == sampleStream().size());
}

TEST_CASE("every truncation and every flipped bit is noticed") {
  const std::string stream = sampleStream();
  for (size_t at = 0; at < stream.size(); ++at) {
    StringInput cut(stream.substr(0, at));
    REQUIRE(failureCode([&] { readAll(cut); }) == codes::kTruncated);
    for (int bit = 0; bit < 8; ++bit) {
      std::string damaged = stream;
      damaged[at] = static_cast<char>(damaged[at] ^ (1 << bit));
      StringInput input(damaged);
      REQUIRE(failureCode([&] { readAll(input); }) != "none");
    }
  }
}

TEST_CASE("an attribute cannot reach past its command") {
  std::string raw = on(T::kUnlink, "name").finish();
  raw[kCommandHeaderSize + 2] = 5;
  CHECK(failureCode([&] { Command(raw, 2).path(); }) == codes::kCorrupt);
}

TEST_CASE("paths are split into harmless parts") {
  std::vector<Bytes> parts;
  splitPath("./a//..b/.", parts);
  CHECK(parts == std::vector<Bytes>{"a", "..b"});
  for (const Bytes path : {Bytes("/a"), Bytes(".."), Bytes("a/../b"), Bytes("a\0b", 3)}) {
    CHECK(failureCode([&] { splitPath(path, parts); }) == codes::kUnsafe);
  }
}

TEST_CASE("names are made printable") {
  CHECK(printable("é\n\x1b\xff\xc2\x9b\xed\xa0\x80") == "é\\x0a\\x1b\\xff\\xc2\\x9b\\xed\\xa0\\x80");
}

TEST_CASE("a time after 2038 survives a stream") {
  FileTime late{};
  late.tv_sec = 5'000'000'000;
  const std::string raw = on(T::kUtimes, "f").time(Attribute::kMtime, late).finish();
  CHECK(Command(raw, 2).time(Attribute::kMtime).tv_sec == 5'000'000'000);
}

TEST_CASE("a zstd extent may be padded and may decode short") {
  std::string frame(100, '\0');
  REQUIRE(ZstdEncoder().encode("hello", frame.data(), frame.size(), 1) > 0);
  CHECK(decodeExtent(2, frame, 8) == std::string("hello\0\0\0", 8));
}

TEST_CASE("damaged extents fail or decode, and stay within their buffers") {
  // Two LZO segments of literals, the first ending two bytes short of a sector boundary.
  const auto literals = [](size_t size) {
    std::string segment(1, '\0');
    segment.append((size - 19) / 255, '\0').push_back(static_cast<char>((size - 19) % 255 + 1));
    segment.append(size, 'x').append("\x11\0\0", 3);
    std::string framed;
    append(framed, static_cast<uint32_t>(segment.size()));
    return framed + segment;
  };
  std::string lzo = "...." + literals(4066);
  REQUIRE(lzo.size() == 4094);
  lzo += std::string(2, '\0') + literals(100);
  store(lzo.data(), static_cast<uint32_t>(lzo.size()));
  CHECK(decodeExtent(3, lzo, 4166) == std::string(4166, 'x'));

  std::mt19937 random(2);
  for (int round = 0; round < 3000; ++round) {
    std::string damaged = lzo.substr(0, round % 3 == 0 ? random() % lzo.size() : lzo.size());
    if (!damaged.empty()) damaged[random() % std::min<size_t>(damaged.size(), 30)] = static_cast<char>(random());
    const std::string code = failureCode([&] { decodeExtent(1 + round % 7, damaged, 4096); });
    REQUIRE((code == "none" || code == codes::kCorrupt));
  }
}

TEST_CASE("a resumed stream has its head and what follows the checkpoint") {
  const std::string stream = sampleStream();
  const std::string tail = writeTo("f", 5, " world") + CommandWriter(T::kEnd, 2).finish();
  StreamPosition checkpoint;
  Block::owning(stream.substr(0, stream.size() - tail.size()), 2, true).forEachRaw([&](Bytes raw) {
    checkpoint.advance(raw);
  });
  // Checkpoints on users' disks depend on this value.
  CHECK(checkpoint.digest == 17273975416540170149ULL);
  const auto resumed = [&](const std::string& bytes) {
    StringInput input(bytes, 11);
    StreamReader reader(input);
    const BlockSource source = resumeAt([&] { return reader.next(); }, checkpoint);
    std::string out;
    while (const std::optional<Block> block = source()) out += block->bytes;
    return out;
  };
  CHECK(resumed(stream) == streamOf(writeTo("f", 5, " world")));
  const std::string other = streamOf(create(T::kMkfile, "o1") + move("o1", "f") + writeTo("f", 0, "HELLO"));
  CHECK(failureCode([&] { resumed(other); }) == codes::kStreamChanged);
  CHECK(failureCode([&] { resumed(streamOf("")); }) == codes::kStreamChanged);
}

TEST_CASE("checkpoint names of version 1 are read") {
  const std::string name = "checkpoint-v1_0a1b2c3d_" + Uuid::from(kTestUuid.data()).text() + "_" + Uuid().text() +
                           "_99_18446744073709551615";
  const CheckpointName parsed = CheckpointName::parse(name).value_or(CheckpointName());
  CHECK(parsed.position.offset == 99);
  CHECK(parsed.position.digest == UINT64_MAX);
  CHECK_FALSE(CheckpointName::parse(name + "x"));
}

TEST_CASE("the tracker follows a new file through moves of its directory") {
  InodeTracker tracker(-1, true);
  for (const std::string& raw :
       {create(T::kMkfile, "o1", 7), create(T::kMkdir, "o2", 8), move("o1", "o2/f"), move("o2", "d")}) {
    tracker.follow(Command(raw, 2));
  }
  CHECK(tracker.find("d/f").value_or(TrackedInode{}).number == 7);
  CHECK_FALSE(tracker.find("o2/f"));
}

}  // namespace
}  // namespace snapferry::test
