// driver=virtual: a radio with any number of channels and no flaws but its oscillator.
#pragma once

#include "../driver.hpp"

class IdealRadio : public Driver {
public:
    explicit IdealRadio(const SoapySDR::Kwargs &args) : Driver(args, idealModel(std::size_t(number(args, "channels", 1)))) {}

    std::size_t getStreamMTU(SoapySDR::Stream * /*stream*/) const override { return std::min<std::size_t>(4096, std::size_t(rateHz_ * kLeadSeconds / 4)); }

private:
    static constexpr double kClockHz = 100e6, kOverflowSeconds = 0.04;

    double nearestRateHz(double rateHz) override { return kClockHz / std::clamp(std::round(kClockHz / rateHz), 5.0, 400.0); }

    int receive(Read &read) override {
        if (overflows(1, ticksIn(kOverflowSeconds))) return SOAPY_SDR_OVERFLOW;
        return deliver(read, transferSize(std::min(read.count, getStreamMTU(nullptr))), 1);
    }

    // A late burst is accepted, dropped whole, and reported as a status.
    int transmit(Write &write) override {
        if (write.isTimed || !isInBurst_) {
            nextTick_ = write.isTimed ? write.tick : arrivalOf(0);
            noteBurst(nextTick_);
            isDropping_ = nextTick_ < arrivalOf(nextTick_);
            wasLate_ = wasLate_ || isDropping_;
            endBurst();
        }
        const std::size_t taken = transferSize(write.count);
        if (taken > kRingSamples / 2) return SOAPY_SDR_STREAM_ERROR;
        if (!isDropping_) send(nextTick_, write.samples, taken);
        nextTick_ += Tick(taken);
        isInBurst_ = !write.endsBurst || taken < write.count;
        return int(taken);
    }

    int nextStatus() override { return std::exchange(wasLate_, false) ? SOAPY_SDR_TIME_ERROR : SOAPY_SDR_TIMEOUT; }

    std::size_t transferSize(std::size_t wanted) { return options_.faults.hasShortTransfers ? std::min<std::size_t>(wanted, 1 + ++transfers_ * 37 % 200) : wanted; }

    std::size_t transfers_ = 0;
    Tick nextTick_ = 0;
    bool isInBurst_ = false, isDropping_ = false, wasLate_ = false;
};
