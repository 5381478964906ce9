#include "addon/gaps.h"
#include "analysis/compare.h"
#include "analysis/restore/chattr.h"
#include "analysis/restore/placeholders.h"
#include "analysis/scrub.h"
#include "base/files/beneath.h"
#include "btrfs/snapshots/listing.h"
#include "transfer/pump/copy.h"

namespace snapferry::addon {
namespace {

Napi::Value describe(Napi::Env env, const std::vector<Finding>& findings) {
  return arrayOf(env, findings, [&](const Finding& each) {
    Record record(env);
    if (each.lost) {
      const auto range = [&](FileRange one) { return describeRange(env, one); };
      record.path("file", each.path).value("ranges", arrayOf(env, *each.lost, range));
    }
    return record.text("path", printable(each.path)).text("problem", each.problem).flag("ofSource", each.isOfOriginal);
  });
}

using ScrubHandle = Napi::External<std::shared_ptr<Scrub>>;

Napi::Value openScrub(Napi::Env env, const Fields& /*in*/) {
  return ScrubHandle::New(env, new std::shared_ptr<Scrub>(std::make_shared<Scrub>()),
                          [](Napi::Env /*env*/, std::shared_ptr<Scrub>* scrub) { delete scrub; });
}

Napi::Value startScrub(Napi::Env env, const Fields& in) {
  const std::shared_ptr<Scrub> scrub = *in.value("handle").As<ScrubHandle>().Data();
  Scrub::Turn turn{{in.u64("inode"), in.u64("offset")}, std::nullopt};
  if (in.has("milliseconds"))
    turn.deadline = std::chrono::steady_clock::now() + std::chrono::milliseconds(in.u64("milliseconds"));
  return startTask(env, [scrub, turn, fd = in.integer("fd")](TaskContext& task) -> Outcome {
    return [result = scrub->check(fd, turn, task.cancel)](Napi::Env out) -> Napi::Value {
      Record record(out);
      if (const std::optional<Scrub::Place>& place = result.stoppedAt) {
        record.value(
            "stoppedAt",
            Record(out).text("inode", std::to_string(place->first)).text("offset", std::to_string(place->second)));
      }
      return record.value("findings", describe(out, result.findings));
    };
  });
}

Napi::Value startCompare(Napi::Env env, const Fields& in) {
  return startTask(env,
                   [original = in.integer("original"), copy = in.integer("copy"),
                    ignored = in.texts("ignoredXattrs")](TaskContext& task) -> Outcome {
                     return [findings = compareTrees(original, copy, ignored, task.cancel, task.progress)](
                                Napi::Env out) { return describe(out, findings); };
                   });
}

Napi::Value startFindingFlags(Napi::Env env, const Fields& in) {
  std::vector<uint64_t> known;
  for (const std::string& inode : in.texts("known")) known.push_back(std::stoull(inode));
  return startTask(env,
                   [fd = in.integer("fd"), generation = in.u64("generation"), known, skip = in.flag("skipNoCompress"),
                    limit = ListLimit(in.u64("mostBytes", UINT64_MAX))](TaskContext& task) -> Outcome {
                     return [flagged = findFlagged(fd, generation, known, skip, limit, task.cancel)](Napi::Env out) {
                       return arrayOf(out, flagged, [&](const FlaggedInode& each) {
                         return Record(out)
                             .text("inode", std::to_string(each.inode))
                             .text("path", hex(each.path))
                             .text("flags", each.letters);
                       });
                     };
                   });
}

Napi::Value startApplyingFlags(Napi::Env env, const Fields& in) {
  return startTask(env, [root = in.integer("root"), base = in.integer("base"), path = in.text("path"),
                         letters = in.text("flags")](TaskContext& task) {
    applyFlags(root, base, path, letters, task.cancel);
    return Outcome();
  });
}

Napi::Value startCopy(Napi::Env env, const Fields& in) {
  const CopySpec spec{
      in.integer("from"),           in.integer("to"),  in.u64("limit", UINT64_MAX), in.u64("bytesPerSecond"),
      in.integer("writeTimeoutMs"), in.flag("sha256"), in.flag("pastDamage")};
  return startTask(env, [spec](TaskContext& task) -> Outcome {
    return [copied = copyBytes(spec, task.cancel, task.progress)](Napi::Env out) -> Napi::Value {
      return Record(out).number("bytes", copied.bytes).text("digest", copied.digest).flag("atEnd", copied.atEnd);
    };
  });
}

// Puts a writable snapshot at a path that came from a backup, and leaves its directory's times as they were.
Napi::Value startGraft(Napi::Env env, const Fields& in) {
  return inBackground(env, [source = in.integer("source"), root = in.integer("root"), folder = in.text("folder"),
                            name = in.text("name")] {
    const Fd directory = openDirectoryBeneath(root, folder);
    const Stat before = statOf(directory.get());
    // An empty directory may stand in for it.
    ::unlinkat(directory.get(), name.c_str(), AT_REMOVEDIR);
    createSnapshot(source, directory.get(), name, false);
    putTimesBack(directory.get(), before, folder);
  });
}

Napi::Value startFindingPlaceholders(Napi::Env env, const Fields& in) {
  return startTask(env, [fd = in.integer("fd")](TaskContext& task) -> Outcome {
    return [paths = findPlaceholders(fd, task.cancel)](Napi::Env out) { return pathArray(out, paths); };
  });
}

Napi::Value openByUuid(Napi::Env env, const Fields& in) {
  std::vector<int> opened;
  for (const uint64_t id : subvolumesWithUuid(in.integer("fd"), in.uuid("uuid"))) {
    if (Fd root = openSubvolumeById(in.integer("fd"), id)) opened.push_back(root.release());
  }
  return arrayOf(env, opened, [&](int fd) { return Napi::Number::New(env, fd); });
}

Napi::Value describeEntry(Napi::Env env, const Fields& in) {
  const Stat status = statBeneath(in.integer("root"), in.text("path"));
  return Record(env)
      .number("mode", status.st_mode)
      .number("size", static_cast<uint64_t>(status.st_size))
      .time("modified", {status.st_mtim.tv_sec, status.st_mtim.tv_nsec});
}

}  // namespace

void defineRecovery(Napi::Object exports) {
  define(exports, "openScrub", openScrub);
  define(exports, "scrub", startScrub);
  define(exports, "compareTrees", startCompare);
  define(exports, "findFlagged", startFindingFlags);
  define(exports, "applyFlags", startApplyingFlags);
  define(exports, "copyBytes", startCopy);
  define(exports, "graft", startGraft);
  define(exports, "findPlaceholders", startFindingPlaceholders);
  define(exports, "removePlaceholder", [](Napi::Env env, const Fields& in) {
    removePlaceholder(in.integer("root"), in.text("path"));
    return env.Undefined();
  });
  define(exports, "makeStandIn", [](Napi::Env env, const Fields& in) {
    makeStandIn(in.integer("root"), in.text("path"));
    return env.Undefined();
  });
  define(exports, "moveOver", [](Napi::Env env, const Fields& in) {
    return inBackground(
        env, [from = in.integer("from"), to = in.integer("to"), path = in.text("path")] { moveOver(from, to, path); });
  });
  define(exports, "openByUuid", openByUuid);
  define(exports, "statBeneath", describeEntry);
}

}  // namespace snapferry::addon
