#include "transfer/pump/wire.h"

#include <poll.h>

namespace snapferry {
namespace {

constexpr size_t kHeaderSize = 5;

struct Header {
  Frame type;
  size_t size;
};

[[noreturn]] void linkLost() { throw Error(codes::kLinkLost, "the connection was lost"); }

[[noreturn]] void protocolError(const std::string& what) {
  throw Error(codes::kCorrupt, "the other side broke the protocol: " + what);
}

std::optional<Header> readHeader(int fd, size_t messageLimit, const Cancel& cancel, int timeoutMs) {
  std::array<char, kHeaderSize> raw{};
  const size_t count = readFully(fd, raw.data(), raw.size(), cancel, timeoutMs);
  if (count == 0) return std::nullopt;
  if (count < raw.size()) linkLost();
  if (Bytes("MDZKWEA").find(raw[0]) == Bytes::npos) protocolError("it sent " + quote({raw.data(), raw.size()}));
  const Header header{Frame{raw[0]}, load<uint32_t>(raw.data() + 1)};
  const size_t limit = header.type == Frame::kMessage ? messageLimit : kPieceSize;
  if (header.size > limit) {
    protocolError("a frame of " + std::to_string(header.size) + " bytes is over the limit of " + std::to_string(limit));
  }
  return header;
}

void readPayload(int fd, char* into, size_t size, const Cancel& cancel, int timeoutMs) {
  if (readFully(fd, into, size, cancel, timeoutMs) < size) linkLost();
}

}  // namespace

void writeFrame(Output& output, Frame type, Bytes payload) {
  std::string header(1, static_cast<char>(type));
  append(header, static_cast<uint32_t>(payload.size()));
  if (payload.size() < 4 * kKiB) return output.write(header.append(payload));
  output.write(header);
  output.write(payload);
}

std::optional<std::string> readMessage(int fd, size_t limit, const Cancel& cancel, int timeoutMs) {
  std::string payload;
  while (const std::optional<Header> header = readHeader(fd, limit, cancel, timeoutMs)) {
    payload.resize(header->size);
    readPayload(fd, payload.data(), payload.size(), cancel, timeoutMs);
    if (header->type == Frame::kMessage) return payload;
  }
  return std::nullopt;
}

WireSink::WireSink(Output& output, Channels channels, int replies, bool compress, const Cancel& cancel)
    : output_(output), channels_(std::move(channels)), replies_(replies), cancel_(cancel) {
  if (compress) compressor_.emplace();
}

void WireSink::throwIfStopped() const {
  if (cancel_.waitFor(replies_, POLLIN, 0))
    throw Error(codes::kLinkLost, "the other side stopped the transfer", ECANCELED);
}

void WireSink::write(Frame type, Bytes payload) {
  output_.redirect(channels_.current());
  try {
    writeFrame(output_, type, payload);
  } catch (const Error& failure) {
    // Whoever stops a transfer closes its further channels.
    if (failure.number() == EPIPE && !channels_.isOnFirst()) throwIfStopped();
    throw;
  }
  if (type == Frame::kWiden) channels_.add(load<uint32_t>(payload.data()), 0);
  channels_.advance(kHeaderSize + payload.size());
}

void WireSink::consume(const Block& block) {
  throwIfStopped();
  while (const std::optional<uint32_t> id = channels_.offered()) {
    std::string payload;
    append(payload, *id);
    write(Frame::kWiden, payload);
  }
  // The other side takes nothing in while it reads a long stretch back.
  if (block.expectationBytes() > 0) output_.liftStallLimit();
  // Empty blocks come while the send works on something that the other side does not need.
  const auto now = std::chrono::steady_clock::now();
  if (block.bytes.empty() && now - lastKeepAlive_ > std::chrono::milliseconds(250)) {
    lastKeepAlive_ = now;
    write(Frame::kKeepAlive, {});
  }
  for (size_t at = 0; at < block.bytes.size(); at += kPieceSize) {
    const Bytes piece = block.bytes.substr(at, kPieceSize);
    const std::optional<Bytes> compressed = compressor_ ? compressor_->compress(piece) : std::nullopt;
    write(compressed ? Frame::kZstdData : Frame::kData, compressed.value_or(piece));
  }
}

void WireSink::finish() { write(Frame::kEnd, {}); }

void WireSink::abort(const Error& cause) {
  // On a link that went down further up, the other side should keep what it has.
  attempt([&] { write(Frame::kAbort, isInterruption(cause) ? Bytes() : Bytes(cause.what()).substr(0, 4 * kKiB)); });
}

WireInput::WireInput(Channels channels, const Cancel& cancel, int timeoutMs)
    : channels_(std::move(channels)), cancel_(cancel), timeoutMs_(timeoutMs) {
  enlargePipe(channels_.current());
}

size_t WireInput::read(char* into, size_t capacity) {
  while (unread_.empty() && !ended_) {
    const std::optional<Header> header = readHeader(channels_.current(), 0, cancel_, timeoutMs_);
    if (!header) linkLost();
    const bool direct = header->type == Frame::kData && header->size > 0 && header->size <= capacity;
    if (!direct) payload_.resize(header->size);
    readPayload(channels_.current(), direct ? into : payload_.data(), header->size, cancel_, timeoutMs_);
    wireBytes_ += kHeaderSize + header->size;
    if (header->type == Frame::kWiden) {
      if (payload_.size() != sizeof(uint32_t)) protocolError("it named no channel to add");
      channels_.add(load<uint32_t>(payload_.data()), timeoutMs_);
    }
    channels_.advance(kHeaderSize + header->size);
    if (direct) return header->size;
    if (header->type == Frame::kAbort && payload_.empty()) linkLost();
    if (header->type == Frame::kAbort) throw Error(codes::kSendFailed, "the sender failed: " + printable(payload_));
    if (header->type == Frame::kData) unread_ = payload_;
    if (header->type == Frame::kZstdData) {
      if (!decoder_) decoder_.emplace();
      decoded_.resize(kPieceSize);
      unread_ = {decoded_.data(), decoder_->decode(payload_, decoded_.data(), decoded_.size())};
    }
    ended_ = header->type == Frame::kEnd;
  }
  const size_t count = unread_.copy(into, capacity);
  unread_.remove_prefix(count);
  return count;
}

}  // namespace snapferry
