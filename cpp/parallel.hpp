// Splits a loop into parts in a fixed way, so that results repeat bit for bit whichever thread runs a part.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <thread>

#include "kernels.hpp"

namespace hyvar {

class Loop {
 public:
  // `work` is the rough number of multiply-adds in one item. With several parts for each thread, a quick
  // core takes over work from a slow or shared one; callers that keep much state in a part ask for fewer.
  Loop(Index items, double work, Team team, int parts_a_thread = 16) : items_(items), team_(team) {
    // A thread's share must outlast its start, and a further part must outlast its set-up.
    constexpr double kShare = 1.5e5, kPart = 2e6;
    const auto up_to = [](Index most, double wanted) {
      return static_cast<int>(std::max(1.0, std::min(static_cast<double>(most), wanted)));
    };
    threads_ = up_to(std::min<Index>(team.threads, items), items * work / kShare);
    parts_ = threads_ == 1
                 ? 1
                 : threads_ * up_to(std::min<Index>(parts_a_thread, items / threads_), items * work / kPart / threads_);
    poll_every_ = static_cast<Index>(1 + 1e7 / std::max(work, 1.0));
  }

  int parts() const { return parts_; }

  // One part's items. It ends early when the kernel is interrupted.
  class Share {
   public:
    Share(Loop& loop, int part)
        : loop_(loop),
          part_(part),
          next_(loop.items_ * part / loop.parts_),
          end_(loop.items_ * (part + 1) / loop.parts_) {}
    int part() const { return part_; }
    bool next(Index& item) {
      if (unpolled_-- == 0) {
        unpolled_ = loop_.poll_every_;
        if (loop_.stopped()) return false;
      }
      item = next_++;
      return item < end_;
    }

   private:
    Loop& loop_;
    int part_;
    Index next_, end_, unpolled_ = 0;
  };

  // Calls body(share) once for each part.
  template <class Body>
  void run(Body body) {
    std::vector<std::exception_ptr> errors(parts_);
    finished_ = 0;
    const auto guarded = [&](int part) {
      try {
        Share share(*this, part);
        body(share);
      } catch (...) {
        errors[part] = std::current_exception();
        stop_ = true;
      }
      ++finished_;
    };
    // One part never enters the OpenMP runtime, which is unusable in a forked child.
    if (parts_ == 1) {
      guarded(0);
    } else {
#ifdef _OPENMP
#pragma omp parallel num_threads(threads_)
#endif
      {
#ifdef _OPENMP
#pragma omp for schedule(dynamic, 1) nowait
#endif
        for (int part = 0; part < parts_; ++part) guarded(part);
        poll_until_finished();
      }
    }
    for (const auto& error : errors)
      if (error) std::rethrow_exception(error);
    if (stop_) throw Interrupted{};
  }

  // Calls body(item) for every item.
  template <class Body>
  void each(Body body) {
    run([&](Share& share) {
      for (Index item; share.next(item);) body(item);
    });
  }

 private:
  using Clock = std::chrono::steady_clock;

  // Only the calling thread may ask Python about signals.
  bool stopped() {
    if (stop_.load(std::memory_order_relaxed)) return true;
    if (std::this_thread::get_id() == caller_ && Clock::now() - polled_ >= std::chrono::milliseconds(100)) {
      if (team_.interrupted && team_.interrupted()) stop_ = true;
      polled_ = Clock::now();
    }
    return stop_.load(std::memory_order_relaxed);
  }

  // The calling thread may run out of parts long before the others do, and OpenMP's barrier would not poll.
  // It sleeps for a small share of what it has waited, so a short loop loses no time.
  void poll_until_finished() {
    if (items_ <= poll_every_ || std::this_thread::get_id() != caller_) return;
    for (const auto start = Clock::now(); finished_ < parts_ && !stopped();) {
      const auto waited = Clock::now() - start;
      if (waited < std::chrono::milliseconds(2))
        std::this_thread::yield();
      else
        std::this_thread::sleep_for(std::min<Clock::duration>(waited / 32, std::chrono::milliseconds(10)));
    }
  }

  Index items_, poll_every_;
  Team team_;
  int threads_, parts_;
  std::thread::id caller_ = std::this_thread::get_id();
  std::atomic<bool> stop_{false};
  std::atomic<int> finished_{0};
  Clock::time_point polled_ = Clock::now();
};

}  // namespace hyvar
