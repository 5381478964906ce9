#pragma once

#include <cstddef>

namespace snapferry {

// A share of the descriptors that the process may have open, for work that holds many only to be faster.
// Each new one gets at most a quarter of what is left, so that any number of transfers can run side by side.
class DescriptorAllowance {
 public:
  explicit DescriptorAllowance(size_t wanted);
  DescriptorAllowance(const DescriptorAllowance&) = delete;
  DescriptorAllowance& operator=(const DescriptorAllowance&) = delete;
  ~DescriptorAllowance();

  // How many each of `parts` may hold: at least one.
  size_t each(size_t parts = 1) const { return count_ < parts ? 1 : count_ / parts; }

 private:
  size_t count_;
};

}  // namespace snapferry
