// driver=plutosdr: an ADALM-Pluto as SoapyPlutoSDR drives it, stock or with the timestamp firmware.
#pragma once

#include "../driver.hpp"

class Pluto : public Driver {
public:
    explicit Pluto(const SoapySDR::Kwargs &args) : Driver(args, plutoModel()) {}

    bool hasGainMode(int direction, std::size_t /*channel*/) const override { return direction == SOAPY_SDR_RX; }

    // Gain calls share a lock with the stream of their direction, which a read or a write holds while it waits.
    // The chip ignores a receive gain above its band's table.
    void setGain(int direction, std::size_t channel, double gainDb) override {
        const auto turn = takeTurn(direction);
        const double frequencyHz = getFrequency(direction, channel);
        const double highestDb = frequencyHz > 4e9 ? 62 : frequencyHz > 1.3e9 ? 71 : 73;
        if (direction == SOAPY_SDR_TX || std::trunc(gainDb) <= highestDb) Driver::setGain(direction, channel, gainDb);
    }
    double getGain(int direction, std::size_t channel) const override {
        const auto turn = takeTurn(direction);
        return Driver::getGain(direction, channel);
    }
    int readStream(SoapySDR::Stream *stream, void *const *buffers, std::size_t count, int &flags, long long &timeNs, long timeoutUs) override {
        const auto turn = takeTurn(SOAPY_SDR_RX);
        return Driver::readStream(stream, buffers, count, flags, timeNs, timeoutUs);
    }
    int writeStream(SoapySDR::Stream *stream, const void *const *buffers, std::size_t count, int &flags, long long timeNs, long timeoutUs) override {
        const auto turn = takeTurn(SOAPY_SDR_TX);
        return Driver::writeStream(stream, buffers, count, flags, timeNs, timeoutUs);
    }

protected:
    int startReceiving(bool isTimed, Tick tick) override { return isTimed ? SOAPY_SDR_NOT_SUPPORTED : Driver::startReceiving(false, tick); }

    // Takes what fits into the open block, and tells how much that was. A block leaves when it is full or ends a burst.
    int fill(Write &write, std::size_t blockSamples) {
        if (block_.empty() && !awaitRoom(write)) return SOAPY_SDR_TIMEOUT;
        const std::size_t taken = std::min(write.count, blockSamples - block_.size());
        block_.insert(block_.end(), write.samples, write.samples + taken);
        const bool endsBurst = write.endsBurst && taken == write.count;
        if (block_.size() == blockSamples || endsBurst) {
            block_.resize(blockSamples);
            push(endsBurst);
            block_.clear();
        }
        return int(taken);
    }

    virtual void push(bool endsBurst) = 0;

    std::vector<Sample> block_;

private:
    double nearestRateHz(double rateHz) override { return std::floor(std::clamp(rateHz, 25e6 / 384, 61.44e6)); }
    double nearestGainDb(double gainDb) const override { return std::trunc(gainDb); }

    // Whoever waits goes next, so a call waits for one read at most.
    std::unique_lock<std::mutex> takeTurn(int direction) const {
        const std::lock_guard<std::mutex> next(waiting_.at(direction));
        return std::unique_lock<std::mutex>(busy_.at(direction));
    }

    mutable std::array<std::mutex, 2> waiting_, busy_;
};

// No time in either direction, and no word of samples that are lost or late.
class StockPluto : public Pluto {
public:
    // One more block waits in the driver.
    explicit StockPluto(const SoapySDR::Kwargs &args) : Pluto(args) { transmitBuffer_.resize(kKernelBuffers + 1); }

    bool hasHardwareTime(const std::string & /*what*/) const override { return false; }
    long long getHardwareTime(const std::string & /*what*/) const override { return 0; }
    std::size_t getStreamMTU(SoapySDR::Stream *stream) const override { return directionOf(stream) == SOAPY_SDR_RX ? receiveMtu_ : kBlockSamples; }

private:
    static constexpr std::size_t kBlockSamples = 4096;
    static constexpr Tick kKernelBuffers = 4, kOverflowSamples = 2718;

    // With `bufflen`, the MTU no longer tells the buffer's size.
    void prepare(int direction, const Channels & /*channels*/, const SoapySDR::Kwargs &args) override {
        if (direction != SOAPY_SDR_RX) return;
        const double usual = std::exp2(std::ceil(std::log2(rateHz_ / 60)));
        bufferSamples_ = Tick(number(args, "bufflen", usual));
        receiveMtu_ = args.count("bufflen") != 0 ? 65'536 : std::size_t(usual);
    }

    ReceiveBuffer receiveBuffer() const override { return {(kKernelBuffers + 1) * bufferSamples_}; }

    int receive(Read &read) override {
        overflows(bufferSamples_, kOverflowSamples);
        return deliver(read, std::min(read.count, leftInPacket(bufferSamples_)), bufferSamples_, false);
    }

    int transmit(Write &write) override { return fill(write, kBlockSamples); }

    // When the queue has run dry the converter has sent zeros, and everything after is late by as many.
    void push(bool /*endsBurst*/) override {
        const bool isSilent = std::all_of(block_.begin(), block_.end(), [](Sample sample) { return sample == Sample(); });
        const bool begins = wasSilent_ && !isSilent;
        if (begins) noteBurst(std::max(nextTick_, arrivalOf(0)));
        nextTick_ = std::max(nextTick_, arrivalOf(nextTick_));
        if (!isSilent) send(nextTick_, block_.data(), block_.size());
        nextTick_ += Tick(block_.size());
        transmitBuffer_.add(nextTick_);
        wasSilent_ = isSilent;
    }

    Tick bufferSamples_ = 32'768;
    std::size_t receiveMtu_ = 32'768;
    Tick nextTick_ = 0;
    bool wasSilent_ = true;
};

// Blocks carry stamps, but the clock cannot be read, and nothing is ever reported.
class TimestampPluto : public Pluto {
public:
    explicit TimestampPluto(const SoapySDR::Kwargs &args) : Pluto(args), blockSamples_(Tick(number(args, "timestamp_every", 0))) {
        if (number(args, "direct", 0) == 0) throw std::runtime_error("timestamping requires direct mode");
        if (blockSamples_ % 2 != 0) throw std::runtime_error("timestamp_every must be even");
        transmitBuffer_.resize(kQueuedBlocks);
    }

    long long getHardwareTime(const std::string & /*what*/) const override { throw std::runtime_error("getHardwareTime is not supported"); }
    void setHardwareTime(long long /*timeNs*/, const std::string & /*what*/) override { throw std::runtime_error("setHardwareTime is not supported"); }
    std::size_t getStreamMTU(SoapySDR::Stream * /*stream*/) const override { return std::size_t(blockSamples_); }

private:
    static constexpr Tick kDiscardedBlocks = 32, kMostBlocksAhead = 8, kQueuedBlocks = 16;

    ReceiveBuffer receiveBuffer() const override { return {kQueuedBlocks * blockSamples_, true}; }

    int startReceiving(bool isTimed, Tick tick) override {
        const int result = Pluto::startReceiving(isTimed, tick);
        skip(kDiscardedBlocks * blockSamples_);
        return result;
    }

    int receive(Read &read) override {
        overflows(blockSamples_, 5 * blockSamples_);
        return deliver(read, std::min(read.count, leftInPacket(blockSamples_)), blockSamples_);
    }

    // Each block takes the time of the write that opens it, whether or not that write has one.
    int transmit(Write &write) override {
        if (block_.empty()) blockTick_ = write.tick;
        return fill(write, std::size_t(blockSamples_));
    }

    // The FPGA judges a block at the head of its queue, and discards one that is overdue or too far ahead.
    void push(bool endsBurst) override {
        if (!std::exchange(isInBurst_, !endsBurst)) noteBurst(blockTick_);
        const bool isLate = blockTick_ < std::max(queueEndTick_, arrivalOf(blockTick_));
        const bool isEarly = blockTick_ > std::max(queueEndTick_, toTick(nowSeconds())) + kMostBlocksAhead * blockSamples_;
        if (isLate || isEarly) return;
        send(blockTick_, block_.data(), block_.size());
        queueEndTick_ = blockTick_ + blockSamples_;
        transmitBuffer_.add(queueEndTick_);
    }

    Tick blockSamples_;
    Tick blockTick_ = 0, queueEndTick_ = 0;
    bool isInBurst_ = false;
};
