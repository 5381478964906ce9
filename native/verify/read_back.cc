#include "verify/read_back.h"

#include "verify/digests.h"

namespace snapferry {
namespace {

constexpr size_t kExpectationsInJob = 32;
constexpr uint64_t kBytesInJob = 2 * kMiB;
constexpr size_t kMostNamedFiles = 20;
// A target with SELinux labels new files by itself.
constexpr const char* kSelinuxLabel = "security.selinux";

std::string describeFindings(std::vector<Finding> findings) {
  const bool isCutOff = findings.size() == Findings::kMost;
  const auto samePath = [](const Finding& one, const Finding& other) { return one.path == other.path; };
  findings.erase(std::unique(findings.begin(), findings.end(), samePath), findings.end());
  std::string text = "the copy differs from its snapshot, so it was discarded:";
  for (size_t i = 0; i < std::min(findings.size(), kMostNamedFiles); ++i)
    text += "\n  " + quote(findings[i].path) + ": " + findings[i].problem;
  if (findings.size() <= kMostNamedFiles) return text;
  return text + "\n  and " + (isCutOff ? "at least " : "") + std::to_string(findings.size() - kMostNamedFiles) +
         " more";
}

}  // namespace

void ReadBack::add(Expectation expected) {
  hasAll_ = expected.kind == Expectation::Kind::kLast;
  if (hasAll_) return;
  bytesInBatch_ += expected.range.length() + expected.facts.xattrs.size() * kKiB;
  batch_.push_back(std::move(expected));
  if (batch_.size() == kExpectationsInJob || bytesInBatch_ >= kBytesInJob) submit();
}

void ReadBack::submit() {
  bytesInBatch_ = 0;
  pool_.add([this, batch = std::exchange(batch_, {})]() mutable {
    FolderCache folders(root_);
    for (Expectation& expected : batch) check(expected, folders);
  });
}

void ReadBack::finish() {
  submit();
  pool_.drain();
  if (std::vector<Finding> findings = findings_.take(); !findings.empty())
    throw Error(codes::kDamaged, describeFindings(std::move(findings)));
  if (!hasAll_) throw Error(codes::kIncomplete, "the sender did not say all that there is to verify");
}

void ReadBack::check(Expectation& expected, FolderCache& folders) {
  cancel_.throwIfRequested();
  const char* problem = nullptr;
  if (const std::optional<Error> failure = attempt([&] { problem = differenceFrom(expected, folders); })) {
    const int number = failure->number();
    const bool isMissing = number == ENOENT || number == ENOTDIR || failure->is(codes::kUnsafe);
    if (!isMissing && number != EIO) throw Error(*failure);
    problem = isMissing ? "it is missing" : "its data cannot be read";
  }
  if (problem != nullptr) findings_.add(expected.path.empty() ? "." : expected.path, problem);
}

const char* ReadBack::differenceFrom(Expectation& expected, FolderCache& folders) const {
  const std::string& path = expected.path;
  const std::pair<int, std::string> place = folders.locate(path);
  OpenEntry copy(place.first, place.second, path);
  if (expected.kind == Expectation::Kind::kLink)
    return statBeneath(root_, expected.sameAs).st_ino == copy.inode ? nullptr : "its hard links differ";
  const auto sameContent = [&] {
    if (S_ISDIR(copy.facts.mode))
      return listingDigest(openDirectory(place.first, place.second).get()) == expected.digest;
    return (copy.file ? contentDigest(copy.file.get(), expected.range, path, cancel_) : "") == expected.digest;
  };
  if (expected.kind == Expectation::Kind::kContent) return sameContent() ? nullptr : "its content differs";
  if (expected.facts.xattrs.count(kSelinuxLabel) == 0) copy.facts.xattrs.erase(kSelinuxLabel);
  copy.facts.ignoreXattrs(ignoredXattrs_);
  expected.facts.ignoreXattrs(ignoredXattrs_);
  digestXattrs(copy.facts);
  return differenceOf(expected.facts, copy.facts, sameContent);
}

}  // namespace snapferry
