// The knobs of a virtual radio: rates, frequencies, gains and references.
#pragma once

#include <SoapySDR/Device.hpp>
#include <algorithm>
#include <array>
#include <cmath>
#include <stdexcept>

#include "options.hpp"

class Controls : public SoapySDR::Device {
public:
    explicit Controls(const SoapySDR::Kwargs &args) : options_(args) {}

    std::string getDriverKey() const override { return "virtual"; }
    std::string getHardwareKey() const override { return "Virtual radio"; }
    std::size_t getNumChannels(int direction) const override { return direction == SOAPY_SDR_RX ? options_.channels : 1; }
    bool getFullDuplex(int, std::size_t) const override { return true; }
    std::vector<std::string> getStreamFormats(int, std::size_t) const override { return {"CF32"}; }
    std::string getNativeStreamFormat(int, std::size_t, double &fullScale) const override {
        fullScale = 1;
        return "CF32";
    }

    std::vector<std::string> listAntennas(int direction, std::size_t channel) const override { return {getAntenna(direction, channel)}; }
    std::string getAntenna(int direction, std::size_t) const override { return direction == SOAPY_SDR_RX ? "RX" : "TX"; }

    // As on real radios, the rate is a fraction of a master clock and the synthesizer moves in steps.
    void setSampleRate(int, std::size_t, double rateHz) override { rateHz_ = 100e6 / std::clamp(std::round(100e6 / rateHz), 5.0, 400.0); }
    double getSampleRate(int, std::size_t) const override { return rateHz_; }
    SoapySDR::RangeList getSampleRateRange(int, std::size_t) const override { return {{250e3, 20e6}}; }
    void setFrequency(int direction, std::size_t, double frequencyHz, const SoapySDR::Kwargs &) override {
        const double stepHz = direction == SOAPY_SDR_RX ? 7 : 11;
        frequencyHz_.at(direction) = stepHz * std::round(std::clamp(frequencyHz, 70e6, 6e9) / stepHz);
    }
    double getFrequency(int direction, std::size_t) const override { return frequencyHz_.at(direction); }
    SoapySDR::RangeList getFrequencyRange(int, std::size_t) const override { return {{70e6, 6e9}}; }

    void setGain(int direction, std::size_t, double gainDb) override { gainDb_.at(direction) = std::clamp(gainDb, 0.0, 70.0); }
    double getGain(int direction, std::size_t) const override { return gainDb_.at(direction); }
    SoapySDR::Range getGainRange(int, std::size_t) const override { return {0, 70}; }

    std::vector<std::string> listClockSources() const override { return {"internal", "external"}; }
    void setClockSource(const std::string &source) override { isOnReference_ = source == "external"; }
    std::string getClockSource() const override { return isOnReference_ ? "external" : "internal"; }
    std::vector<std::string> listTimeSources() const override { return {"internal", "external"}; }
    void setTimeSource(const std::string &source) override { isOnPps_ = source == "external"; }
    std::string getTimeSource() const override { return isOnPps_ ? "external" : "internal"; }
    bool hasHardwareTime(const std::string &what) const override { return !options_.faults.hasNoTime && (what.empty() || what == "PPS"); }

    std::vector<std::string> listSensors() const override { return {"ref_locked"}; }
    std::string readSensor(const std::string &) const override { return isOnReference_ && options_.faults.hasNoReference ? "false" : "true"; }

protected:
    // The oscillator's true frequency over its nominal one. The shared reference is exact.
    double oscillator() const { return isOnReference_ && !options_.faults.hasNoReference ? 1 : 1 + 1e-6 * options_.ppm; }
    bool seesPps() const { return isOnPps_ && !options_.faults.hasNoReference; }
    double trueRateHz() const { return rateHz_ * oscillator(); }
    double trueCarrierHz(int direction) const { return frequencyHz_.at(direction) * oscillator(); }
    // 1 at the nominal gain of 30 dB.
    float amplitude(int direction, double extraDb) const { return float(std::pow(10, (gainDb_.at(direction) - 30 + extraDb) / 20)); }

    Options options_;
    double rateHz_ = 1e6;

private:
    std::array<double, 2> frequencyHz_{1e9, 1e9};
    std::array<double, 2> gainDb_{0, 0};
    bool isOnReference_ = false;
    bool isOnPps_ = false;
};
