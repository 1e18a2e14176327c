// What a burst looks like at another radio: delayed, faded, on that radio's clock, and in noise.
#pragma once

#include <array>
#include <cmath>
#include <random>
#include <vector>

#include "air.hpp"

constexpr double kTau = 2 * M_PI;

// A stretch of samples that a radio is about to deliver.
struct Reception {
    double startSeconds;
    double rateHz;
    double carrierHz;
    double delaySeconds;
    std::size_t count;
};

class Interpolator {
public:
    static constexpr int kTaps = 16;

    Interpolator() : table_(kPhases + 1) {
        for (int phase = 0; phase <= kPhases; ++phase) {
            for (int tap = 0; tap < kTaps; ++tap) {
                const double angle = M_PI * (tap + 1 - kTaps / 2 - double(phase) / kPhases);
                const double taper = std::cos(angle / kTaps);
                table_[phase][tap] = float(std::abs(angle) < 1e-9 ? 1 : std::sin(angle) / angle * taper * taper);
            }
        }
    }

    // False, with `heard` untouched, if none of the burst falls within the reception.
    bool hear(const Burst &burst, const Sample *ring, const Reception &reception, std::vector<Sample> &heard) {
        const double step = burst.rateHz / reception.rateHz;
        const double first = (reception.startSeconds - reception.delaySeconds - burst.delaySeconds - burst.startSeconds) * burst.rateHz;
        const double offsetHz = burst.carrierHz - reception.carrierHz;
        const auto length = static_cast<std::int64_t>(burst.length);
        const double last = first + step * double(reception.count);
        if (length == 0 || last < -kTaps || first > double(length + kTaps) || std::abs(offsetHz) > reception.rateHz / 2) return false;

        const auto oldest = static_cast<std::int64_t>(std::floor(first)) + 1 - kTaps / 2;
        padded_.resize(static_cast<std::size_t>(last - first) + kTaps + 2);
        for (std::size_t index = 0; index < padded_.size(); ++index) {
            const std::int64_t at = oldest + std::int64_t(index);
            padded_[index] = at >= 0 && at < length ? ring[(burst.ringOffset + std::uint64_t(at)) % kRingSamples] : Sample();
        }
        std::complex<double> carrier = std::polar<double>(burst.amplitude, kTau * std::fmod(offsetHz * reception.startSeconds, 1));
        const std::complex<double> turn = std::polar(1.0, kTau * offsetHz / reception.rateHz);
        heard.resize(reception.count);
        for (std::size_t index = 0; index < reception.count; ++index, carrier *= turn) {
            const double position = first - std::floor(first) + step * double(index);
            const auto whole = static_cast<std::size_t>(position);
            const auto &taps = table_[static_cast<std::size_t>((position - double(whole)) * kPhases + 0.5)];
            Sample sum;
            for (int tap = 0; tap < kTaps; ++tap) sum += padded_[whole + tap] * taps[tap];
            heard[index] = sum * Sample(carrier);
        }
        return true;
    }

private:
    static constexpr int kPhases = 1024;
    std::vector<std::array<float, kTaps>> table_;
    std::vector<Sample> padded_;
};

// A link's gain, of unit mean power: a direct path and four echoes that each turn at up to 2 Hz.
// It holds still during a burst.
inline Sample fading(std::uint64_t senderSeed, std::uint64_t receiverSeed, std::size_t channel, double ricianK, double seconds) {
    std::uint64_t state = (senderSeed * 1'000'003 + receiverSeed) * 1'000'003 + channel;
    const auto uniform = [&state] {  // SplitMix64.
        std::uint64_t word = state += 0x9e3779b97f4a7c15;
        word = (word ^ word >> 30) * 0xbf58476d1ce4e5b9;
        word = (word ^ word >> 27) * 0x94d049bb133111eb;
        return double(word ^ word >> 31) / 0x1p64;
    };
    std::complex<double> gain = std::polar(std::sqrt(ricianK), kTau * uniform());
    for (int echo = 0; echo < 4; ++echo) {
        const double shiftHz = 2 * std::cos(kTau * uniform());
        gain += std::polar(0.5, kTau * (uniform() + shiftHz * seconds));
    }
    return Sample(gain / std::sqrt(1 + ricianK));
}

// Unit Gaussian noise, cut from a pool at random places: drawing it afresh would take most of the time.
class Noise {
public:
    explicit Noise(std::uint64_t seed) : generator_(seed), pool_(kPoolSamples) {
        std::normal_distribution<float> normal(0, float(M_SQRT1_2));
        for (Sample &sample : pool_) sample = {normal(generator_), normal(generator_)};
    }

    void fill(Sample *samples, std::size_t count, float amplitude) {
        const Sample *cut = &pool_[generator_() % (kPoolSamples - count)];
        const Sample scale = std::polar(amplitude, float(generator_() % 6283) / 1000);
        for (std::size_t index = 0; index < count; ++index) samples[index] = cut[index] * scale;
    }

private:
    static constexpr std::size_t kPoolSamples = 1 << 16;
    std::mt19937_64 generator_;
    std::vector<Sample> pool_;
};
