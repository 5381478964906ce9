#include "transfer/transfer.h"

#include "salvage/resync.h"
#include "transfer/pump/output.h"
#include "transfer/pump/paced.h"
#include "transfer/pump/pump.h"
#include "transfer/pump/resume.h"
#include "transfer/pump/wire.h"
#include "transfer/send/local_send.h"
#include "verify/describer.h"

namespace snapferry {
namespace {

// The bytes that come over a link, counted and slowed to its rate.
class LinkBytes final : public Input {
 public:
  LinkBytes(const SourceSpec& spec, const Cancel& cancel) : limit_(spec.bytesPerSecond, cancel) {
    if (spec.link.framed) {
      wire_.emplace(Channels(spec.link.fd, spec.link.widening, cancel), cancel, spec.link.timeoutMs);
    } else {
      plain_ = std::make_unique<PipeInput>(spec.link.fd, cancel, spec.link.timeoutMs);
    }
  }

  size_t read(char* into, size_t capacity) override {
    Input& input = wire_ ? *wire_ : *plain_;
    const size_t count = input.read(into, limit_.slice(capacity));
    const uint64_t before = std::exchange(readBytes_, wire_ ? wire_->wireBytes() : readBytes_ + count);
    limit_.spend(static_cast<size_t>(readBytes_ - before));
    return count;
  }

  uint64_t readBytes() const { return readBytes_; }

 private:
  RateLimit limit_;
  std::unique_ptr<Input> plain_;
  std::optional<WireInput> wire_;
  uint64_t readBytes_ = 0;
};

class OpenSource {
 public:
  OpenSource(const SourceSpec& spec, const Cancel& cancel) {
    if (spec.send) {
      blocks_ = localSend(*spec.send, cancel);
      if (spec.verify) blocks_ = withExpectations(std::move(blocks_), *spec.send, cancel);
    } else if (spec.files) {
      blocks_ = [send = std::make_shared<TreeSend>(*spec.files, true, cancel)] { return send->next(); };
    } else if (spec.resync) {
      blocks_ = [reader = std::make_shared<ResyncingReader>(link_.emplace(spec, cancel))] { return reader->next(); };
    } else {
      Input* input = &link_.emplace(spec, cancel);
      if (spec.link.compress && !spec.link.framed) input = &decompressed_.emplace(*input);
      blocks_ = [reader = &reader_.emplace(*input, spec.stopAtEnd, spec.verify)] { return reader->next(); };
    }
    if (spec.resume) blocks_ = resumeAt(std::move(blocks_), *spec.resume);
    // What a local send produces only to be dropped crosses no link, and need not be slowed.
    if (!link_ && spec.bytesPerSecond > 0) blocks_ = Paced(std::move(blocks_), spec.bytesPerSecond, cancel);
  }

  std::optional<Block> next() { return blocks_(); }
  uint64_t readBytes() const { return link_ ? link_->readBytes() : 0; }

 private:
  std::optional<LinkBytes> link_;
  std::optional<ZstdInput> decompressed_;
  std::optional<StreamReader> reader_;
  BlockSource blocks_;
};

class OpenSink {
 public:
  OpenSink(const SinkSpec& spec, const Cancel& cancel) {
    if (spec.receive) {
      receiver_.emplace(*spec.receive, cancel);
      return;
    }
    if (spec.salvage) {
      salvager_.emplace(*spec.salvage);
      salvageName_ = spec.salvage->name;
      return;
    }
    Output& output = output_.emplace(spec.link.fd, cancel, spec.bytesPerSecond, spec.link.timeoutMs);
    if (spec.link.framed) {
      writer_ = std::make_unique<WireSink>(output, Channels(spec.link.fd, spec.link.widening, cancel), spec.replies,
                                           spec.link.compress, cancel);
    } else if (spec.link.compress) {
      writer_ = std::make_unique<ZstdSink>(output);
    } else if (spec.dump) {
      writer_ = std::make_unique<DumpSink>(output);
    } else {
      writer_ = std::make_unique<StreamSink>(output, spec.omitHeader, spec.omitEnd);
    }
    if (spec.repairs) mender_.emplace(*writer_, *spec.repairs);
  }

  Sink* sink() {
    if (receiver_) return &*receiver_;
    if (salvager_) return &*salvager_;
    return mender_ ? &*mender_ : writer_.get();
  }

  SinkResult result(std::optional<Error> failure) const {
    SinkResult result{std::move(failure), output_ ? output_->written() : 0, {}, 0, {}, {}};
    if (receiver_) result.published = receiver_->published();
    if (salvager_ && salvager_->isPublished()) {
      result.published = {salvageName_};
      result.gaps = salvager_->gaps();
    }
    if (const XattrSkips* skips = xattrSkips()) {
      result.skippedXattrCount = skips->count();
      result.skippedXattrs = skips->listed();
    }
    return result;
  }

 private:
  const XattrSkips* xattrSkips() const {
    if (receiver_) return &receiver_->skips();
    if (salvager_) return &salvager_->skips();
    return mender_ ? &mender_->skips() : nullptr;
  }

  std::optional<Receiver> receiver_;
  std::optional<Salvager> salvager_;
  std::string salvageName_;
  std::optional<Output> output_;
  std::unique_ptr<Sink> writer_;
  std::optional<Mender> mender_;
};

}  // namespace

TransferResult transfer(const SourceSpec& source, const std::vector<SinkSpec>& sinks, const Cancel& cancel,
                        std::atomic<uint64_t>& passed) {
  std::vector<std::unique_ptr<OpenSink>> opened;
  std::vector<Sink*> targets;
  targets.reserve(sinks.size());
  for (const SinkSpec& spec : sinks) {
    targets.push_back(opened.emplace_back(std::make_unique<OpenSink>(spec, cancel))->sink());
  }

  OpenSource input(source, cancel);
  TransferResult result;
  const PumpResult pumped = pump(
      [&] {
        std::optional<Block> block = input.next();
        if (!block || block->bytes.empty()) return block;
        passed += block->bytes.size() - (source.verify ? block->expectationBytes() : 0);
        if (passed > source.mostBytes) throw Error(codes::kCancelled, "the stream is longer than was allowed for");
        if (result.headBytes == 0 && !block->commands().empty()) {
          result.headBytes = kStreamHeaderSize + commandSize(block->commands().data());
        }
        return block;
      },
      targets, cancel);
  result.sourceFailure = pumped.sourceFailure;
  result.readBytes = input.readBytes();
  result.passedBytes = passed;
  for (size_t i = 0; i < opened.size(); ++i) result.sinks.push_back(opened[i]->result(pumped.sinkFailures[i]));
  return result;
}

}  // namespace snapferry
