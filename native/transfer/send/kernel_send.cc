#include "transfer/send/kernel_send.h"

#include "transfer/pump/resume.h"

namespace snapferry {
namespace {

struct SendInProgress {
  SendInProgress(const SendOptions& send, const Cancel& cancel) : sender(send, cancel), reader(sender) {}

  Sender sender;
  StreamReader reader;
};

BlockSource startSend(const SendOptions& send, const Cancel& cancel) {
  return [running = std::make_shared<SendInProgress>(send, cancel)] { return running->reader.next(); };
}

}  // namespace

BlockSource kernelSend(const SendOptions& send, const Cancel& cancel) {
  return withSuccessors(startSend(send, cancel), [send, &cancel](const Error& failure) {
    if (!failure.is(codes::kCorrupt) && !failure.is(codes::kTruncated)) throw Error(failure);
    return startSend(send, cancel);
  });
}

}  // namespace snapferry
