#include <doctest/doctest.h>
#include <sys/mman.h>

#include <tuple>

#include "base/error.h"
#include "base/fd.h"

namespace snapferry::test {
namespace {

TEST_CASE("a file takes and gives back times that need more than 32 bits") {
  const Fd file(check(::memfd_create("test", MFD_CLOEXEC), "make a file in memory"));
  for (const int64_t seconds : {int64_t{-3'000'000'000}, int64_t{1} << 31, int64_t{5'000'000'000}}) {
    REQUIRE(writeTimes(file.get(), nullptr, {seconds + 1, 5}, {seconds, 999'999'999}) == 0);
    const Stat status = statOf(file.get());
    CHECK(status.st_atim.tv_sec == seconds + 1);
    CHECK(status.st_atim.tv_nsec == 5);
    CHECK(status.st_mtim.tv_sec == seconds);
    CHECK(status.st_mtim.tv_nsec == 999'999'999);
  }
}

TEST_CASE("a symlink takes a time after 2038 itself") {
  std::string folder = "/dev/shm/snapferry-XXXXXX";
  REQUIRE(::mkdtemp(folder.data()) != nullptr);
  const std::string link = folder + "/link";
  Stat status{};
  CHECK(::symlink("nowhere", link.c_str()) == 0);
  CHECK(writeTimes(AT_FDCWD, link.c_str(), {0, UTIME_OMIT}, {5'000'000'000, 0}) == 0);
  CHECK(readStatus(AT_FDCWD, link.c_str(), &status, AT_SYMLINK_NOFOLLOW) == 0);
  CHECK(status.st_mtim.tv_sec == 5'000'000'000);
  CHECK(status.st_size == 7);
  ::unlink(link.c_str());
  ::rmdir(folder.c_str());
}

TEST_CASE("a status agrees with glibc's") {
  struct stat theirs {};
  Stat ours{};
  REQUIRE(::stat("/dev/null", &theirs) == 0);
  REQUIRE(readStatus(AT_FDCWD, "/dev/null", &ours, 0) == 0);
  const auto facts = [](const auto& of) {
    return std::tie(of.st_dev, of.st_ino, of.st_mode, of.st_nlink, of.st_uid, of.st_gid, of.st_rdev, of.st_size,
                    of.st_blksize, of.st_blocks);
  };
  CHECK((facts(ours) == facts(theirs)));
}

TEST_CASE("a time after 2038 has a date") {
  tm fields{};
  REQUIRE(localDate(5'000'000'000, fields));
  CHECK(fields.tm_year + 1900 == 2128);
}

}  // namespace
}  // namespace snapferry::test
