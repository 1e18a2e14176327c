// The device arguments of a virtual radio. docs/virtual-radio.md describes each.
#pragma once

#include <unistd.h>

#include <SoapySDR/Types.hpp>
#include <cstdlib>
#include <limits>
#include <random>
#include <string>

constexpr double kNever = std::numeric_limits<double>::infinity();

inline double number(const SoapySDR::Kwargs &args, const std::string &key, double otherwise) {
    const auto found = args.find(key);
    return found == args.end() ? otherwise : std::stod(found->second);
}

inline std::string environment(const char *name, const std::string &otherwise) {
    const char *value = std::getenv(name);
    return value != nullptr ? value : otherwise;
}

// Faults that real drivers show. Times count from the start of reception, bursts from 0.
struct Faults {
    explicit Faults(const SoapySDR::Kwargs &args)
        : overflowAt(number(args, "overflow_at", kNever)),
          timeoutsAt(number(args, "timeouts_at", kNever)),
          wildTimeAt(number(args, "wild_time_at", kNever)),
          lagAt(number(args, "lag_at", kNever)),
          vanishAt(number(args, "vanish_at", kNever)),
          lateBurst(number(args, "late_burst", kNever)),
          fatalBurst(number(args, "die_in_burst", kNever)),
          hasShortTransfers(number(args, "short_transfers", 0) != 0),
          hasSkew(number(args, "skew", 0) != 0),
          hasNoTime(number(args, "no_time", 0) != 0),
          hasNoReference(number(args, "no_reference", 0) != 0) {}

    double overflowAt, timeoutsAt, wildTimeAt, lagAt, vanishAt, lateBurst, fatalBurst;
    bool hasShortTransfers, hasSkew, hasNoTime, hasNoReference;
};

struct Options {
    explicit Options(const SoapySDR::Kwargs &args)
        : seed(std::uint64_t(number(args, "seed", std::random_device()()))),
          channels(std::size_t(number(args, "channels", 1))),
          ricianK(number(args, "rician_k", 9)),
          speed(number(args, "speed", std::stod(environment("VIRTUAL_RADIO_SPEED", "1")))),
          faults(args) {
        std::mt19937_64 generator(seed);
        const auto within = [&generator](double limit) { return std::uniform_real_distribution<double>(-limit, limit)(generator); };
        ppm = number(args, "ppm", within(20));
        powerDb = number(args, "power_db", within(3));
        delaySeconds = 1e-9 * number(args, "delay_ns", 150 + within(150));
        bootSeconds = 50 + within(50);
        airPath = environment("VIRTUAL_RADIO_AIR", "/tmp/virtual-radio-air-" + std::to_string(::getuid()));
    }

    std::uint64_t seed;
    std::size_t channels;
    double ricianK, speed;
    Faults faults;
    double ppm, powerDb, delaySeconds;
    // What the radio's clock reads when the air's reads zero.
    double bootSeconds;
    std::string airPath;
};
