#include "transfer/pump/output.h"

namespace snapferry {

Output::Output(int fd, const Cancel& cancel, uint64_t bytesPerSecond, int timeoutMs)
    : fd_(fd), cancel_(cancel), limit_(bytesPerSecond, cancel), timeoutMs_(timeoutMs) {
  enlargePipe(fd);
}

void Output::write(Bytes bytes) {
  while (!bytes.empty()) {
    const Bytes slice = bytes.substr(0, limit_.slice(bytes.size()));
    writeFully(fd_, slice, cancel_, timeoutMs_);
    written_ += slice.size();
    bytes.remove_prefix(slice.size());
    limit_.spend(slice.size());
  }
}

void StreamSink::consume(const Block& block) {
  Bytes bytes = omitHeader_ ? block.commands() : block.bytes;
  if (omitEnd_) {
    block.forEachRaw([&](Bytes raw) {
      if (commandType(raw.data()) == CommandType::kEnd) bytes.remove_suffix(raw.size());
    });
  }
  output_.write(bytes);
}

void DumpSink::consume(const Block& block) {
  std::string lines;
  const std::optional<Error> failure =
      attempt([&] { block.forEach([&](const Command& command) { lines += describer_.describe(command); }); });
  output_.write(lines);
  if (failure) throw Error(*failure);
}

}  // namespace snapferry
