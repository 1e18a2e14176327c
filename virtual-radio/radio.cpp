// A SoapySDR module whose radios, in any number of processes, share one simulated air.

#include <SoapySDR/Errors.hpp>
#include <SoapySDR/Registry.hpp>
#include <SoapySDR/Time.hpp>
#include <chrono>
#include <csignal>
#include <mutex>
#include <thread>

#include "controls.hpp"
#include "propagation.hpp"

namespace {

using Clock = std::chrono::steady_clock;

// With 30 dB of gain at both ends, a burst of RMS 0.15 arrives 20 dB above the noise.
constexpr double kPathLossDb = 16;
constexpr double kNoiseDb = -52.5;
// A radio hears its own transmitter this much louder than it would another's.
constexpr float kLeakage = 10;
constexpr double kOverflowSeconds = 0.04;
constexpr double kLagSeconds = 0.5;

class Radio : public Controls {
public:
    explicit Radio(const SoapySDR::Kwargs &args) : Controls(args), air_(options_.airPath), noise_(options_.seed), zeroSeconds_(-options_.bootSeconds) {}

    long long getHardwareTime(const std::string &what) const override {
        const std::lock_guard<std::mutex> lock(mutex_);
        if (hasVanished()) throw std::runtime_error("the device is gone");
        if (what == "PPS") return seesPps() ? toNanoseconds(std::floor(nowSeconds(0.05))) : 0;
        const double lagging = elapsedSeconds() - options_.faults.lagAt;
        return toNanoseconds(nowSeconds(0) + (lagging > 0 && lagging < kLagSeconds ? kLagSeconds - lagging : 0));
    }

    void setHardwareTime(long long timeNs, const std::string &what) override {
        const std::lock_guard<std::mutex> lock(mutex_);
        const double when = what == "PPS" ? std::floor(nowSeconds(0)) + 1 : nowSeconds(0);
        if (what != "PPS" || seesPps()) zeroSeconds_ = when - 1e-9 * double(timeNs) / oscillator();
    }

    SoapySDR::Stream *setupStream(int direction, const std::string &format, const std::vector<std::size_t> &channels, const SoapySDR::Kwargs &) override {
        const auto isMissing = [&](std::size_t channel) { return channel >= getNumChannels(direction); };
        if (format != "CF32" || std::any_of(channels.begin(), channels.end(), isMissing)) throw std::runtime_error("no such format or channel");
        if (direction == SOAPY_SDR_RX) channels_ = channels.empty() ? std::vector<std::size_t>{0} : channels;
        return reinterpret_cast<SoapySDR::Stream *>(&handles_.at(direction));
    }

    std::size_t getStreamMTU(SoapySDR::Stream *) const override { return std::min<std::size_t>(4096, std::size_t(rateHz_ * kLeadSeconds / 4)); }

    int activateStream(SoapySDR::Stream *stream, int flags, long long timeNs, std::size_t) override {
        const std::lock_guard<std::mutex> lock(mutex_);
        if (isReceive(stream)) {
            const long long nowTick = SoapySDR::timeNsToTicks(toNanoseconds(nowSeconds(0)), rateHz_);
            firstTick_ = tick_ = (flags & SOAPY_SDR_HAS_TIME) != 0 ? SoapySDR::timeNsToTicks(timeNs, rateHz_) : nowTick;
            if (tick_ < nowTick) return SOAPY_SDR_TIME_ERROR;
            air_.own().readUpToSeconds = toSeconds(tick_);
            isReading_ = true;
        }
        air_.become(isReading_ ? Activity::Reading : Activity::Idle);
        return 0;
    }

    int deactivateStream(SoapySDR::Stream *stream, int, long long) override {
        const std::lock_guard<std::mutex> lock(mutex_);
        isReading_ = isReading_ && !isReceive(stream);
        air_.become(isReading_ ? Activity::Reading : Activity::Idle);
        return 0;
    }

    int readStream(SoapySDR::Stream *stream, void *const *buffers, std::size_t count, int &flags, long long &timeNs, long timeoutUs) override {
        const Clock::time_point deadline = Clock::now() + std::chrono::microseconds(timeoutUs);
        std::unique_lock<std::mutex> lock(mutex_);
        count = transferSize(std::min(count, getStreamMTU(stream)));
        if (const int fault = readFault(); fault != 0) {
            lock.unlock();
            if (fault == SOAPY_SDR_TIMEOUT) std::this_thread::sleep_until(deadline);
            return fault;
        }
        const double endSeconds = toSeconds(tick_ + (long long)count);
        lock.unlock();
        while (!air_.waitFor(endSeconds)) {
            if (Clock::now() >= deadline) return SOAPY_SDR_TIMEOUT;
        }
        pace(count);
        lock.lock();
        receive(reinterpret_cast<Sample *const *>(buffers), count);
        flags = options_.faults.hasNoTime ? 0 : SOAPY_SDR_HAS_TIME;
        timeNs = SoapySDR::ticksToTimeNs(tick_, rateHz_) + (isDue(options_.faults.wildTimeAt) ? 86'400'000'000'000 : 0);
        tick_ += (long long)count;
        air_.haveRead(endSeconds);
        return int(count);
    }

    int writeStream(SoapySDR::Stream *, const void *const *buffers, std::size_t count, int &flags, long long timeNs, long) override {
        const std::lock_guard<std::mutex> lock(mutex_);
        if (hasVanished()) return SOAPY_SDR_STREAM_ERROR;
        if ((flags & SOAPY_SDR_HAS_TIME) != 0) {
            beginBurst(toSeconds(SoapySDR::timeNsToTicks(timeNs, rateHz_)));
        } else if (!isInBurst_) {
            beginBurst(air_.frontierSeconds() + kLeadSeconds);
        }
        const std::size_t taken = transferSize(count);
        const bool isFatal = double(burstsBegun_ - 1) == options_.faults.fatalBurst;
        if (burst_ != nullptr) {
            if (burst_->length + taken > kRingSamples / 2) return SOAPY_SDR_STREAM_ERROR;
            const auto *samples = static_cast<const Sample *>(buffers[0]);
            const std::size_t kept = isFatal ? taken * 3 / 4 : taken;
            for (std::size_t index = 0; index < kept; ++index) air_.ring(air_.ownIndex())[ringOffset_++ % kRingSamples] = clip(samples[index]);
            burst_->length += kept;
        }
        if (isFatal) std::raise(SIGKILL);
        isInBurst_ = (flags & SOAPY_SDR_END_BURST) == 0 || taken < count;
        return int(taken);
    }

    // As on a USRP, a late burst is accepted, dropped, and reported here.
    int readStreamStatus(SoapySDR::Stream *stream, std::size_t &, int &, long long &, long timeoutUs) override {
        if (isReceive(stream)) return SOAPY_SDR_NOT_SUPPORTED;
        if (wasLate_.exchange(false)) return SOAPY_SDR_TIME_ERROR;
        std::this_thread::sleep_for(std::chrono::microseconds(timeoutUs));
        return SOAPY_SDR_TIMEOUT;
    }

private:
    static Sample clip(Sample sample) { return {std::clamp(sample.real(), -1.0f, 1.0f), std::clamp(sample.imag(), -1.0f, 1.0f)}; }

    bool isReceive(SoapySDR::Stream *stream) const { return reinterpret_cast<const int *>(stream) == &handles_[SOAPY_SDR_RX]; }
    double toSeconds(long long tick) const { return zeroSeconds_ + double(tick) / trueRateHz(); }
    long long toNanoseconds(double seconds) const { return std::llround(1e9 * (seconds - zeroSeconds_) * oscillator()); }
    double nowSeconds(double waited) const { return isReading_ ? toSeconds(tick_) : air_.setupSeconds(waited); }
    double elapsedSeconds() const { return double(tick_ - firstTick_) / rateHz_; }
    bool hasVanished() const { return elapsedSeconds() >= options_.faults.vanishAt; }

    // True once, when the time of a fault has come.
    bool isDue(double &at) const {
        const bool isNow = elapsedSeconds() >= at;
        if (isNow) at = kNever;
        return isNow;
    }

    std::size_t transferSize(std::size_t wanted) {
        return options_.faults.hasShortTransfers ? std::min<std::size_t>(wanted, 1 + ++transfers_ * 37 % 200) : wanted;
    }

    int readFault() {
        if (hasVanished()) {
            air_.become(Activity::Idle);
            return SOAPY_SDR_TIMEOUT;
        }
        if (isDue(options_.faults.overflowAt)) {
            tick_ += (long long)(kOverflowSeconds * rateHz_);
            air_.own().readUpToSeconds = toSeconds(tick_);
            air_.become(Activity::Reading);
            return SOAPY_SDR_OVERFLOW;
        }
        if (isDue(options_.faults.timeoutsAt)) timeoutsLeft_ = 5;
        timeoutsLeft_ = std::max(timeoutsLeft_ - 1, -1);
        return timeoutsLeft_ >= 0 || !isReading_ ? SOAPY_SDR_TIMEOUT : 0;
    }

    // Holds the air to `speed` times the host's clock at most, so that idle radios do not spin.
    void pace(std::size_t count) {
        const std::chrono::duration<double> length(double(count) / rateHz_ / options_.speed);
        const Clock::time_point now = Clock::now();
        due_ = std::max(due_, now - std::chrono::milliseconds(50)) + std::chrono::duration_cast<Clock::duration>(length);
        if (due_ > now + std::chrono::milliseconds(2)) std::this_thread::sleep_until(due_);
    }

    void beginBurst(double startSeconds) {
        burst_ = nullptr;
        if (double(burstsBegun_++) == options_.faults.lateBurst || startSeconds < air_.frontierSeconds()) {
            wasLate_ = true;
            return;
        }
        burst_ = &air_.own().bursts[air_.own().burstCount++ % kBurstsKept];
        burst_->length = 0;
        burst_->startSeconds = startSeconds;
        burst_->rateHz = trueRateHz();
        burst_->carrierHz = trueCarrierHz(SOAPY_SDR_TX);
        burst_->delaySeconds = options_.delaySeconds;
        burst_->amplitude = amplitude(SOAPY_SDR_TX, options_.powerDb);
        burst_->senderSeed = options_.seed;
        burst_->ringOffset = ringOffset_;
    }

    void receive(Sample *const *buffers, std::size_t count) {
        for (std::size_t index = 0; index < channels_.size(); ++index) noise_.fill(buffers[index], count, amplitude(SOAPY_SDR_RX, kNoiseDb));
        // One sample more, from one sample earlier, serves the skewed channels.
        const Reception reception{toSeconds(tick_ - 1), trueRateHz(), trueCarrierHz(SOAPY_SDR_RX), options_.delaySeconds, count + 1};
        for (std::size_t sender = 0; sender < kSeats; ++sender) {
            if (air_.seat(sender).burstCount == 0) continue;
            for (const Burst &burst : air_.seat(sender).bursts) {
                if (!interpolator_.hear(burst, air_.ring(sender), reception, heard_)) continue;
                const float level = amplitude(SOAPY_SDR_RX, -kPathLossDb) * (sender == air_.ownIndex() ? kLeakage : 1);
                for (std::size_t index = 0; index < channels_.size(); ++index) {
                    const Sample gain = level * fading(burst.senderSeed, options_.seed, channels_[index], options_.ricianK, burst.startSeconds);
                    const Sample *heard = heard_.data() + (options_.faults.hasSkew && index % 2 == 1 ? 0 : 1);
                    for (std::size_t at = 0; at < count; ++at) buffers[index][at] += gain * heard[at];
                }
            }
        }
        for (std::size_t index = 0; index < channels_.size(); ++index) std::transform(buffers[index], buffers[index] + count, buffers[index], clip);
    }

    mutable std::mutex mutex_;
    mutable Air air_;
    Noise noise_;
    Interpolator interpolator_;
    std::array<int, 2> handles_{};
    // When, in the air's time, the radio's clock read zero.
    double zeroSeconds_;
    std::size_t transfers_ = 0;

    std::vector<std::size_t> channels_;
    std::vector<Sample> heard_;
    bool isReading_ = false;
    long long firstTick_ = 0;
    long long tick_ = 0;
    int timeoutsLeft_ = 0;
    Clock::time_point due_;

    // Null while a late burst is being thrown away.
    Burst *burst_ = nullptr;
    bool isInBurst_ = false;
    std::uint64_t burstsBegun_ = 0;
    std::uint64_t ringOffset_ = 0;
    std::atomic<bool> wasLate_{false};
};

// Any arguments describe a radio that exists.
SoapySDR::KwargsList find(const SoapySDR::Kwargs &args) {
    SoapySDR::Kwargs found = args;
    found["label"] = "Virtual radio";
    return {found};
}

SoapySDR::Device *make(const SoapySDR::Kwargs &args) { return new Radio(args); }

const SoapySDR::Registry registration("virtual", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace
