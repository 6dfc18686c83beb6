// Splits a loop into parts for the threads. A result never depends on how many there are: either each item has
// outputs of its own (`run` and `each`), or the parts are fixed by the work alone and added in order (`Sum`).
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <exception>
#include <mutex>
#include <optional>
#include <thread>

#include "kernels.hpp"

namespace hyvar {

class Loop {
 public:
  // `work` is the rough number of multiply-adds in one item. With several parts for each thread, a quick
  // core takes over work from a slow or shared one; callers that keep much state in a part ask for fewer.
  Loop(Index items, double work, Team team, int parts_a_thread = 16) : items_(items), team_(team) {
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
    // One thread never enters the OpenMP runtime, which is unusable in a forked child.
    if (threads_ == 1) {
      for (int part = 0; part < parts_ && !stop_; ++part) guarded(part);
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
  friend class Sum;
  // A thread's share must outlast its start, and a further part must outlast its set-up.
  static constexpr double kShare = 1.5e5, kPart = 2e6;
  static int up_to(Index most, double wanted) {
    return static_cast<int>(std::max(1.0, std::min(static_cast<double>(most), wanted)));
  }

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

// A loop whose items add to one total. Its rounding depends on the parts, so those do not depend on the threads.
class Sum {
 public:
  // `overhead` is what it costs, in multiply-adds, to start one part's total and add it to the rest. The parts grow in
  // number and in length alike, so that a large sum has enough for many cores and loses little on one.
  Sum(Index items, double work, double overhead, Team team) : loop_(items, work, team) {
    const double shares = items * work / std::max(Loop::kShare, overhead);
    const int most = Loop::up_to(std::min<Index>(items, 1024), std::min(shares, 2 * std::sqrt(shares)));
    // These numbers of parts divide evenly among the usual numbers of cores.
    loop_.parts_ = most >= 16 ? most / 16 * 16 : 1 << std::ilogb(most);
    loop_.threads_ = std::min(loop_.threads_, loop_.parts_);
  }

  // Calls add(body(share)) for each part, in order. A part that ends early is put by, so no thread waits for its turn.
  template <class Body, class Add>
  void run(Body body, Add add) {
    std::vector<std::optional<decltype(body(std::declval<Loop::Share&>()))>> ended(loop_.parts_ + 1);
    std::mutex mutex;
    int next = 0;
    loop_.run([&](Loop::Share& share) {
      auto own = body(share);
      std::unique_lock<std::mutex> lock(mutex);
      ended[share.part()].emplace(std::move(own));
      if (share.part() != next) return;
      for (; ended[next]; ++next) {
        lock.unlock();
        add(*ended[next]);
        ended[next].reset();
        lock.lock();
      }
    });
  }

 private:
  Loop loop_;
};

}  // namespace hyvar
