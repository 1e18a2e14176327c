// driver=lime: a LimeSDR-USB, as SoapyLMS7 and LimeSuite drive it.
#pragma once

#include "../driver.hpp"

class Lime : public Driver {
public:
    explicit Lime(const SoapySDR::Kwargs &args) : Driver(args, limeModel()), rateErrorPpb_(number(args, "rate_error_ppb", -9.5)), garbage_(options_.seed) {
        // Opening it is enough to start the transmitter's synthesizer.
        powerTransmitter(true);
    }

    std::size_t getStreamMTU(SoapySDR::Stream * /*stream*/) const override { return kBatchSamples; }

    // It stands at zero until a stream runs, and is then the stamp of the newest packet.
    long long getHardwareTime(const std::string & /*what*/) const override {
        const Lock lock(mutex_);
        return isReading_ ? SoapySDR::ticksToTimeNs(std::max<Tick>(0, tick_ - packetSamples()), askedRateHz_) : 0;
    }

private:
    static constexpr Tick kBatchSamples = 2040, kOneChannelPacket = 1020;
    static constexpr double kCalibrationSeconds = 2e-3, kIdleReportSeconds = 0.1;

    Tick packetSamples() const { return kOneChannelPacket / Tick(std::max<std::size_t>({1, streams_[0].size(), streams_[1].size()})); }

    // Its synthesizer misses most rates by a few parts in a billion, and times are worked out as if it did not.
    double nearestRateHz(double rateHz) override {
        askedRateHz_ = std::clamp(rateHz, 100e3, 61.44e6);
        return askedRateHz_ * (1 + 1e-9 * rateErrorPpb_);
    }
    double tickRateHz() const override { return askedRateHz_; }
    double nearestGainDb(double gainDb) const override { return std::round(gainDb); }

    // Packets are sized when streaming starts. A stream made later keeps the one-channel size.
    void prepare(int direction, const Channels & /*channels*/, const SoapySDR::Kwargs & /*args*/) override {
        if (direction == SOAPY_SDR_TX) hasWrongPackets_ = isStreaming_ && packetSamples() != kOneChannelPacket;
    }

    // Activation calibrates the transmitter with a test tone, and the first one zeroes the time.
    void startStreaming() {
        if (!std::exchange(isStreaming_, true)) zeroSeconds_ = nowSeconds();
        if (streams_[SOAPY_SDR_TX].empty() || std::exchange(isCalibrated_, true)) return;
        const std::vector<Sample> tone(std::size_t(ticksIn(kCalibrationSeconds)), 0.05F);
        emit(arrivalOf(0), tone.data(), tone.size());
        endBurst();
    }

    int startReceiving(bool isTimed, Tick tick) override {
        startStreaming();
        return Driver::startReceiving(isTimed, tick);
    }

    int startTransmitting(int /*flags*/) override {
        startStreaming();
        return 0;
    }

    // It blocks until the buffer is full, and joins packets across a gap without a word.
    int receive(Read &read) override {
        std::size_t done = 0;
        while (done < read.count) {
            overflows(packetSamples(), 9 * packetSamples());
            const int count = deliver(read, std::min(read.count - done, leftInPacket(packetSamples())), kBatchSamples, done == 0);
            if (count < 0) return done == 0 ? count : int(done);
            done += std::size_t(count);
        }
        return int(done);
    }

    // Late packets are dropped one by one.
    int transmit(Write &write) override {
        if (write.isTimed && write.tick <= 0) return SOAPY_SDR_TIME_ERROR;
        const Tick start = write.isTimed ? write.tick : arrivalOf(0);
        if (!isInBurst_) noteBurst(start);
        const auto size = std::size_t(hasWrongPackets_ ? kOneChannelPacket : packetSamples());
        for (std::size_t done = 0; done < write.count; done += size) {
            std::vector<Sample> packet(write.samples + done, write.samples + std::min(write.count, done + size));
            const bool isLate = start + Tick(done) < arrivalOf(start + Tick(done));
            wasLate_ = wasLate_ || isLate;
            if (isLate || Tick(packet.size()) > packetSamples()) continue;
            addIdleChannel(packet);
            send(start + Tick(done), packet.data(), packet.size());
        }
        isInBurst_ = !write.endsBurst;
        return int(write.count);
    }

    // With two receive channels, a transmit channel that has no stream sends whatever its buffer holds.
    void addIdleChannel(std::vector<Sample> &packet) {
        const float own = amplitude(SOAPY_SDR_TX, transmitChannel_);
        if (packetSamples() == kOneChannelPacket || streams_[SOAPY_SDR_TX].size() == 2 || own == 0) return;
        std::vector<Sample> garbage(packet.size());
        garbage_.fill(garbage.data(), garbage.size(), 0.8F * amplitude(SOAPY_SDR_TX, 1 - transmitChannel_) / own);
        std::transform(packet.begin(), packet.end(), garbage.begin(), packet.begin(), std::plus<>());
    }

    // Silence between bursts counts as an underflow. One poll clears everything.
    int nextStatus() override {
        const bool isIdle = tick_ - idleReportTick_ > ticksIn(kIdleReportSeconds);
        if (isIdle) idleReportTick_ = tick_;
        if (std::exchange(wasLate_, false)) return SOAPY_SDR_TIME_ERROR;
        return isIdle ? SOAPY_SDR_UNDERFLOW : SOAPY_SDR_TIMEOUT;
    }

    double rateErrorPpb_;
    Noise garbage_;
    double askedRateHz_ = 1e6;
    bool isStreaming_ = false, isCalibrated_ = false, hasWrongPackets_ = false, isInBurst_ = false, wasLate_ = false;
    Tick idleReportTick_ = 0;
};
