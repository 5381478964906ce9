#include "transfer/transfer.h"

#include "addon/glue.h"
#include "addon/send_options.h"
#include "transfer/pump/wire.h"

namespace snapferry::addon {
namespace {

Link readLink(const Fields& in) {
  Link link{in.integer("fd"), in.flag("framed"), in.integer("timeoutMs"), in.flag("compress")};
  if (in.has("widening")) {
    const Fields pipes = in.object("widening");
    link.widening = {pipes.integer("offers"), pipes.integer("wishes"), pipes.integer("roundTripMs", 0)};
  }
  return link;
}

SourceSpec readSource(const Fields& in) {
  SourceSpec source;
  if (in.has("send")) source.send = readSendOptions(in.object("send"));
  if (in.has("files")) source.files = {in.object("files").integer("root"), in.object("files").text("subpath")};
  source.link = readLink(in);
  source.resync = in.flag("resync");
  source.stopAtEnd = in.flag("stopAtEnd");
  source.verify = in.flag("verify");
  source.bytesPerSecond = in.u64("bytesPerSecond");
  source.mostBytes = in.u64("mostBytes", UINT64_MAX);
  if (in.has("resume")) source.resume = {in.object("resume").u64("offset"), in.object("resume").u64("digest")};
  return source;
}

ReceiverOptions readReceiver(const Fields& in) {
  ReceiverOptions options;
  options.destination = in.integer("destination");
  options.staging = in.integer("staging");
  options.name = in.text("name");
  options.uuid = in.text("uuid");
  if (in.has("relatives")) options.relatives.only = in.integers("relatives");
  options.relatives.confined = in.flag("confined");
  options.relatives.mountRoot = in.integer("mountRoot");
  options.writing = {in.flag("forceDecompress"), in.integer("original"), in.integer("originalParent")};
  options.skippableXattrs = in.texts("skippableXattrs");
  options.qgroup = in.u64("qgroup");
  options.maxErrors = in.u64("maxErrors", 1);
  if (in.has("threads")) options.threads = static_cast<unsigned>(in.integer("threads"));
  if (in.has("checkpoints")) {
    const Fields policy = in.object("checkpoints");
    options.checkpoints = {policy.text("series"), policy.u64("bytes"), std::chrono::seconds(policy.integer("seconds"))};
  }
  options.resumeFrom = in.text("resumeFrom");
  options.verify = in.flag("verify");
  options.replace = in.flag("replace");
  options.moreFollow = in.flag("moreFollow");
  options.announce = in.flag("announce");
  return options;
}

Repairs readRepairs(const Fields& in) {
  Repairs repairs;
  for (const Fields& xattr : in.objects("rootXattrs")) repairs.rootXattrs[xattr.text("name")] = xattr.text("value");
  for (const Fields& file : in.objects("setIdFiles")) {
    repairs.setIdFiles[file.text("path")] = static_cast<uint32_t>(file.integer("mode"));
  }
  repairs.rootModified.tv_sec = static_cast<int64_t>(in.u64("rootSeconds"));
  repairs.rootModified.tv_nsec = in.integer("rootNanoseconds", 0);
  repairs.isOfParent = in.flag("isOfParent");
  repairs.nodeSize = static_cast<uint32_t>(in.integer("nodeSize", 0));
  repairs.skippableXattrs = in.texts("skippableXattrs");
  return repairs;
}

SinkSpec readSink(const Fields& in) {
  SinkSpec sink;
  if (in.has("receive")) sink.receive = readReceiver(in.object("receive"));
  if (in.has("salvage")) {
    const Fields options = in.object("salvage");
    sink.salvage = {options.integer("directory"), options.text("name"), options.integer("base"),
                    readGaps(options, "baseGaps"), options.texts("skippableXattrs")};
  }
  sink.link = readLink(in);
  sink.bytesPerSecond = in.u64("bytesPerSecond");
  sink.dump = in.flag("dump");
  sink.omitHeader = in.flag("omitHeader");
  sink.omitEnd = in.flag("omitEnd");
  if (in.has("repairs")) sink.repairs = readRepairs(in.object("repairs"));
  sink.replies = in.integer("replies");
  return sink;
}

Napi::Value describe(Napi::Env env, const SinkResult& sink) {
  const auto describeSkip = [&](const XattrSkips::Skip& skip) {
    return Record(env).text("path", printable(skip.path)).text("name", printable(skip.name));
  };
  const auto describeGap = [&](const Gap& gap) { return describeRange(env, gap.range).path("path", gap.path); };
  return Record(env)
      .error("failure", sink.failure)
      .value("gaps", arrayOf(env, sink.gaps, describeGap))
      .number("writtenBytes", sink.writtenBytes)
      .value("published", textArray(env, sink.published))
      .number("skippedXattrCount", sink.skippedXattrCount)
      .value("skippedXattrs", arrayOf(env, sink.skippedXattrs, describeSkip));
}

Napi::Value startTransfer(Napi::Env env, const Fields& in) {
  std::vector<SinkSpec> sinks;
  for (const Fields& sink : in.objects("sinks")) sinks.push_back(readSink(sink));
  return startTask(env, [source = readSource(in.object("source")), sinks](TaskContext& task) -> Outcome {
    return [result = transfer(source, sinks, task.cancel, task.progress)](Napi::Env out) -> Napi::Value {
      return Record(out)
          .error("sourceFailure", result.sourceFailure)
          .number("readBytes", result.readBytes)
          .number("passedBytes", result.passedBytes)
          .number("headBytes", result.headBytes)
          .value("sinks", arrayOf(out, result.sinks, [&](const SinkResult& sink) { return describe(out, sink); }));
    };
  });
}

Napi::Value startReadingMessage(Napi::Env env, const Fields& in) {
  return startTask(env, [link = readLink(in), limit = in.u64("limit")](TaskContext& task) -> Outcome {
    const auto message = readMessage(link.fd, static_cast<size_t>(limit), task.cancel, link.timeoutMs);
    if (!message) return {};
    return [text = *message](Napi::Env out) { return Napi::String::New(out, text); };
  });
}

Napi::Value startWriting(Napi::Env env, const Fields& in) {
  return startTask(env, [link = readLink(in), bytes = in.text("bytes")](TaskContext& task) {
    writeFully(link.fd, bytes, task.cancel, link.timeoutMs);
    return Outcome();
  });
}

// Reads byte by byte, so that what follows the marker is left for the next reader.
Napi::Value startReadingUntil(Napi::Env env, const Fields& in) {
  return startTask(
      env, [link = readLink(in), limit = in.u64("limit"), marker = in.text("marker")](TaskContext& task) -> Outcome {
        std::string text;
        char byte = 0;
        while (text.size() < limit && readSome(link.fd, &byte, 1, task.cancel, link.timeoutMs) == 1) {
          text += byte;
          if (text.size() >= marker.size() && startsWith(Bytes(text).substr(text.size() - marker.size()), marker))
            break;
        }
        return [text](Napi::Env out) { return Napi::String::New(out, text); };
      });
}

}  // namespace

void defineTransfer(Napi::Object exports) {
  define(exports, "transfer", startTransfer);
  define(exports, "readMessage", startReadingMessage);
  define(exports, "readUntil", startReadingUntil);
  define(exports, "write", startWriting);
}

}  // namespace snapferry::addon
