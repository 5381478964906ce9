#include "addon/gaps.h"
#include "salvage/patch.h"
#include "salvage/ranges.h"
#include "salvage/tree_send.h"

namespace snapferry::addon {
namespace {

Napi::Value startExamining(Napi::Env env, const Fields& in) {
  return startTask(env,
                   [fd = in.integer("fd"), places = readGaps(in, "places"),
                    withData = in.flag("withData")](TaskContext& task) -> Outcome {
                     std::vector<std::optional<RangeFacts>> found;
                     found.reserve(places.size());
                     for (const Gap& place : places) found.push_back(examineRange(fd, place, withData, task.cancel));
                     return [found = std::move(found)](Napi::Env out) {
                       return arrayOf(out, found, [&](const std::optional<RangeFacts>& facts) -> Napi::Value {
                         if (!facts) return out.Undefined();
                         Record record(out);
                         if (facts->data) record.path("data", *facts->data);
                         if (facts->capability) record.text("capability", hex(*facts->capability));
                         return record.number("size", facts->fileSize)
                             .time("modified", {facts->modified.tv_sec, facts->modified.tv_nsec})
                             .text("checksums", hex(facts->checksums))
                             .number("sectorSize", facts->sectorSize);
                       });
                     };
                   });
}

Napi::Value startMeasuring(Napi::Env env, const Fields& in) {
  return startTask(env, [options = TreeOptions{in.integer("root"), in.text("subpath")}](TaskContext& task) -> Outcome {
    TreeSend send(options, false, task.cancel);
    uint64_t commandBytes = 0;
    while (const std::optional<Block> block = send.next()) commandBytes += block->bytes.size();
    return [commandBytes, dataBytes = send.dataBytes()](Napi::Env out) -> Napi::Value {
      return Record(out).number("metadataBytes", commandBytes).number("dataBytes", dataBytes);
    };
  });
}

Napi::Value asBuffer(Napi::Env env, const std::string& bytes) {
  return Napi::Buffer<char>::Copy(env, bytes.data(), bytes.size());
}

uint32_t versionIn(const Fields& in) { return static_cast<uint32_t>(in.integer("version")); }

Napi::Value encodePiece(Napi::Env env, const Fields& in) {
  PatchPiece piece{readGap(in), in.u64("size"), {}, std::nullopt, in.text("data"), in.uuid("sharedWith")};
  piece.modified.tv_sec = std::stoll(in.text("seconds"));
  piece.modified.tv_nsec = in.integer("nanoseconds");
  if (in.has("capability")) piece.capability = in.text("capability");
  return asBuffer(env, patchPiece(piece, versionIn(in)));
}

}  // namespace

void defineSalvage(Napi::Object exports) {
  define(exports, "examineRanges", startExamining);
  define(exports, "measureFiles", startMeasuring);
  define(exports, "hasChecksums", [](Napi::Env env, const Fields& in) -> Napi::Value {
    const auto sectorSize = static_cast<uint32_t>(in.integer("sectorSize"));
    return Napi::Boolean::New(env, hasChecksums(in.text("data"), in.text("checksums"), sectorSize));
  });
  define(exports, "patchStart", [](Napi::Env env, const Fields& in) {
    return asBuffer(env, patchStart(in.uuid("identity"), in.u64("ctransid"), versionIn(in)));
  });
  define(exports, "patchPiece", encodePiece);
  define(exports, "patchEnd", [](Napi::Env env, const Fields& in) { return asBuffer(env, patchEnd(versionIn(in))); });
}

}  // namespace snapferry::addon
