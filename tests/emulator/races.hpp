// Finds two threads that use one word of memory with no barrier between them, where one of them writes it.
// That is a fault in whatever order they happen to run. A shuffle is no barrier.
#include <unordered_map>

class Races {
 public:
  // When a thread did something: how many barriers its block and its warp had passed.
  struct Moment {
    unsigned block = ~0u, thread, block_barriers, warp_barriers;

    bool is_before(const Moment& now) const {
      if (block == ~0u) return true;  // nothing has happened yet
      if (block != now.block) return false;
      return thread == now.thread || block_barriers < now.block_barriers ||
             (thread / 32 == now.thread / 32 && warp_barriers < now.warp_barriers);
    }
  };

  // Returns what is wrong, or null.
  const char* note(unsigned long long address, Use use, const Moment& now) {
    History& word = words_[address / 8];
    if (!word.write.is_before(now) && !(use == Use::kAtomic && word.was_atomic))
      return "a data race: a word is used after another thread wrote it, with no barrier between";
    if (use == Use::kRead) {
      if (word.reads[0].thread != now.thread || word.reads[0].block != now.block) word.reads[1] = word.reads[0];
      word.reads[0] = now;
      return nullptr;
    }
    if (!word.reads[0].is_before(now) || !word.reads[1].is_before(now))
      return "a data race: a word is written after another thread read it, with no barrier between";
    word.write = now, word.was_atomic = use == Use::kAtomic;
    return nullptr;
  }

  void clear() { words_ = {}; }

 private:
  struct History {
    Moment write, reads[2];  // the last two threads to read it: one of them is not the next writer
    bool was_atomic = false;
  };
  std::unordered_map<unsigned long long, History> words_;
};
