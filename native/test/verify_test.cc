#include <doctest/doctest.h>

#include <random>

#include "test/support.h"
#include "verify/expectation.h"

namespace snapferry::test {
namespace {

Expectation sampleExpectation() {
  Expectation expected{Expectation::Kind::kEntry, "d/f", "d/g", {4096, 8192}, "digest", {}};
  expected.facts.modified = {-5, 7};
  expected.facts.xattrs = {{"user.a", "one"}, {"user.b", ""}};
  return expected;
}

TEST_CASE("an expectation comes back as it was, and a damaged one is refused or read within its bytes") {
  const std::string raw = sampleExpectation().encode();
  const Expectation back = Expectation::decode(raw);
  CHECK(back.encode() == raw);
  CHECK(back.facts.xattrs == sampleExpectation().facts.xattrs);
  CHECK(failureCode([&] { Expectation::decode(raw.substr(0, raw.size() - 1)); }) == codes::kCorrupt);
  std::mt19937 random(5);
  for (int round = 0; round < 2000; ++round) {
    std::string damaged = raw.substr(0, raw.size() - random() % 20);
    damaged[random() % damaged.size()] = static_cast<char>(random());
    const std::string code = failureCode([&] { Expectation::decode(damaged); });
    REQUIRE((code == "none" || code == codes::kCorrupt));
  }
}

TEST_CASE("only a reader that was told to expect them takes expectations") {
  const std::string stream = streamOf(sampleExpectation().encode());
  StringInput plain(stream);
  CHECK(failureCode([&] { readAll(plain); }) == codes::kUnsupported);
  StringInput told(stream);
  CHECK(StreamReader(told, false, true).next().value_or(Block()).expectationBytes() ==
        sampleExpectation().encode().size());
}

TEST_CASE("overlaps and gaps of ranges agree with a map of their bytes") {
  constexpr uint64_t kSize = 40;
  std::mt19937 random(6);
  const auto draw = [&](std::vector<bool>& map) {
    FileRanges ranges;
    for (uint64_t start = random() % 5; start < kSize - 5; start += random() % 6) {
      const FileRange range{start, start + random() % 5};
      ranges.add(range);
      for (uint64_t at = range.start; at < range.end; ++at) map[at] = true;
    }
    return ranges;
  };
  for (int round = 0; round < 300; ++round) {
    std::vector<bool> first(kSize);
    std::vector<bool> second(kSize);
    const FileRanges one = draw(first);
    const FileRanges shared = one.overlapWith(draw(second));
    const FileRange whole{random() % kSize, random() % kSize};
    const FileRanges gaps = one.gapsIn(whole);
    for (uint64_t at = 0; at < kSize; ++at) {
      REQUIRE(shared.contains(at) == (first[at] && second[at]));
      REQUIRE(gaps.contains(at) == (!first[at] && at >= whole.start && at < whole.end));
    }
  }
}

}  // namespace
}  // namespace snapferry::test
