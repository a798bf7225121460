// The built-in likelihoods, as in cpu/likelihood.py. No probability is clipped.

enum Family { LOGIT, PROBIT, CLOGLOG, POISSON, GAUSSIAN, GAMMA, INVERSE_GAUSSIAN };

#define ROOT_TWO_PI 2.5066282746310002
#define ROOT_HALF 0.7071067811865476

struct Terms {
    double deviance, score, observed, expected;
};

__device__ inline Terms probit(double y, double eta) {
    const double sign = 2 * y - 1, t = sign * eta, size = fabs(eta), density = exp(-t * t / 2) / ROOT_TWO_PI;
    double tail, hazard, excess;
    if (size < 25) {
        tail = erfc(size * ROOT_HALF) / 2, hazard = density / tail, excess = hazard - size;
    } else {  // Laplace's continued fraction, before the tail underflows
        excess = 0.0;
        for (int depth = 7; depth > 0; --depth) excess = depth / (size + excess);
        hazard = size + excess, tail = density / hazard;
    }
    const double near = density / (1 - tail);
    if (t >= 0) return {-2 * log1p(-tail), sign * near, near * (near + t), near * hazard};
    return {t * t + 2 * log(hazard * ROOT_TWO_PI), sign * hazard, hazard * excess, near * hazard};
}

__device__ inline Terms cloglog(double y, double eta) {
    const double rate = exp(fmin(eta, 300.0)), mean = -expm1(-rate);
    const bool rare = rate < 1e-4;
    const double score = rare ? 1 - rate / 2 + rate * rate / 12 : rate * exp(-rate) / mean;
    if (y == 0) return {2 * rate, -rate, rate, score * rate};
    const double log_mean = rare ? eta - rate / 2 + rate * rate / 24 : log(mean);
    return {-2 * log_mean, score, score * (rare ? rate / 2 + rate * rate / 12 : rate + score - 1), score * rate};
}

__device__ inline Terms terms_of(i64 family, double y, double eta) {
    if (family == LOGIT) {
        const double odds = exp(-fabs(eta)), likely = 1 / (1 + odds), weight = odds * likely * likely;
        const double missed = eta < 0 ? y : 1 - y, score = missed - odds * likely;
        return {2 * (log1p(odds) + missed * fabs(eta)), eta < 0 ? score : -score, weight, weight};
    }
    if (family <= CLOGLOG) {
        const Terms own = family == PROBIT ? probit(y > 0, eta) : cloglog(y, eta);
        if (y == 0 || y == 1) return own;
        const Terms other = family == PROBIT ? probit(0.0, eta) : cloglog(0.0, eta);
        return {y * own.deviance + (1 - y) * other.deviance, y * own.score + (1 - y) * other.score,
                y * own.observed + (1 - y) * other.observed, own.expected};
    }
    if (family == GAUSSIAN) return {(y - eta) * (y - eta), y - eta, 1.0, 1.0};
    if (family == POISSON) {
        const double mean = exp(eta);
        return {2 * (y * (log(y > 0 ? y : 1.0) - eta) - (y - mean)), y - mean, mean, mean};
    }
    const double inverse = exp(-eta), ratio = y * inverse;
    if (family == GAMMA) return {2 * (ratio - 1 - log(ratio)), ratio - 1, ratio, 1.0};
    return {(ratio - 1) * (ratio - 1) / y, (ratio - 1) * inverse, (2 * ratio - 1) * inverse, inverse};
}

KERNEL terms(i64 family, const double* outcome, const double* eta, i64 rows, double* out) {
    FOR_EACH(i, rows) {
        const Terms found = terms_of(family, outcome[i], eta[i]);
        const double y = outcome[i], best = family <= CLOGLOG && 0 < y && y < 1 ? y * log(y) + (1 - y) * log1p(-y) : 0.0;
        out[i] = found.deviance + 2 * best, out[rows + i] = found.score;
        out[2 * rows + i] = found.observed, out[3 * rows + i] = found.expected;
    }
}

KERNEL negbin_terms(const double* shape, const double* outcome, const double* eta, i64 of_shape, i64 rows, double* out) {
    FOR_EACH(i, rows) {
        const double theta = *shape, y = outcome[i], mean = exp(eta[i]), share = 1 / (mean + theta);
        const double gap = (y - mean) * share, ratio = (y + theta) * share, expected = theta * mean * share;
        if (of_shape) {
            out[i] = -gap - log1p(mean / theta), out[rows + i] = (mean * mean / theta + y) * share * share;
            out[2 * rows + i] = (y - mean) / (y + theta), out[3 * rows + i] = mean;
        } else {
            out[i] = 2 * (y * (log(y > 0 ? y : 1.0) - eta[i]) - (y + theta) * (ratio > 0.5 ? log1p(gap) : log(ratio)));
            out[rows + i] = theta * gap, out[2 * rows + i] = expected * ratio, out[3 * rows + i] = expected;
        }
    }
}

KERNEL inverse_link(i64 family, const double* eta, i64 rows, double* out) {
    FOR_EACH(i, rows) {
        const double at = eta[i];
        double mean = at, slope = 1.0, bend = 0.0;
        if (family == LOGIT) {
            const double odds = exp(-fabs(at));
            mean = (at < 0 ? odds : 1.0) / (1 + odds), slope = odds / (1 + odds) / (1 + odds), bend = 1 - 2 * mean;
        } else if (family == PROBIT) {
            mean = erfc(-at * ROOT_HALF) / 2, slope = exp(-at * at / 2) / ROOT_TWO_PI, bend = -at;
        } else if (family == CLOGLOG) {
            const double rate = exp(fmin(at, 300.0));
            mean = -expm1(-rate), slope = rate * exp(-rate), bend = 1 - rate;
        } else if (family != GAUSSIAN) {
            mean = slope = exp(at), bend = 1.0;
        }
        out[i] = mean, out[rows + i] = slope, out[2 * rows + i] = slope * bend;
    }
}

// The rows of one group that one lane visits, in a team of one lane or of a whole warp.
template <int TEAM>
struct Group {
    const double *outcome, *base, *weights;
    i64 first, stop;

    __device__ static double sum(double value) { return TEAM == 1 ? value : warp_sum(value); }
    __device__ static double most(double value) { return TEAM == 1 ? value : warp_max(value); }
};
#define LANE_ROWS(i, group) for (i64 i = group.first; i < group.stop; i += TEAM)

// Taken from the extreme row, so that no exponential overflows.
template <int TEAM>
__device__ double closed_form(i64 family, const Group<TEAM>& group) {
    const double sign = family == POISSON ? 1.0 : -1.0;
    double extreme = -HUGE_NUMBER, above = 0.0, below = 0.0;
    LANE_ROWS(i, group) extreme = fmax(extreme, sign * group.base[i]);
    extreme = group.most(extreme);
    LANE_ROWS(i, group) {
        const double weight = weight_of(group.weights, i), y = group.outcome[i];
        const double scaled = exp(sign * group.base[i] - extreme);
        if (family == GAUSSIAN) above += weight * (y - group.base[i]), below += weight;
        else if (family == POISSON) above += weight * y, below += weight * scaled;
        else if (family == GAMMA) above += weight * y * scaled, below += weight;
        else above += weight * y * scaled * scaled, below += weight * scaled;
    }
    const double ratio = group.sum(above) / group.sum(below);
    return family == GAUSSIAN ? ratio : log(ratio) - sign * extreme;
}

// Newton's method inside a bracket. Every lane holds the same sums, so all take the same branches.
template <int TEAM>
__device__ double search(i64 family, const Group<TEAM>& group, double inverse) {
    double centre = 0.0;
    LANE_ROWS(i, group) centre += weight_of(group.weights, i) * group.base[i];
    centre = group.sum(centre) * inverse;
    double effect = 0.0, low = -HUGE_NUMBER, high = HUGE_NUMBER, last = 0.0, wished = 0.0;
    for (int round = 0; round < 300 && high - low >= 1e-13; ++round) {
        double score = 0.0, information = 0.0;
        LANE_ROWS(i, group) {
            const Terms found = terms_of(family, group.outcome[i], group.base[i] - centre + effect);
            score += weight_of(group.weights, i) * found.score, information += weight_of(group.weights, i) * found.observed;
        }
        score = group.sum(score), information = group.sum(information);
        if (!(fabs(score) > 0)) break;
        double step = score / fmax(information, 1e-300);
        if (fabs(step) < 1e-8) return effect + step - centre;
        if (score > 0) low = effect;
        else high = effect;
        const bool slow = last != 0 && fabs(step) > fabs(wished) / 2, inside = low < effect + step && effect + step < high;
        wished = step;
        if (high - low > HUGE_NUMBER / 2) step = copysign(slow ? 2 * fabs(last) : fmin(fabs(step), 4.0), score);
        else if (fabs(step) > fabs(last) / 2 || !inside) step = (low + high) / 2 - effect;
        effect += step, last = step;
    }
    return effect - centre;
}

// A team finds the effect of one of the listed groups, or without a list of any that has at most WARP rows. A warp for
// ten rows would leave most of its lanes idle. eta holds a copy of base on entry.
#define PROFILE(name, size)                                                                                          \
    KERNEL name(i64 family, const double* outcome, const double* base, const i64* offsets, const double* inverse,    \
                const double* weights, const i64* listed, i64 groups, double* eta) {                                 \
        constexpr int TEAM = size;                                                                                   \
        const i64 team = ((i64)blockIdx.x * blockDim.x + threadIdx.x) / TEAM;                                        \
        if (team >= groups) return;                                                                                  \
        const i64 g = listed ? listed[team] : team;                                                                  \
        if (inverse[g] == 0.0 || (!listed && offsets[g + 1] - offsets[g] > WARP)) return;                            \
        const Group<TEAM> group{outcome, base, weights, offsets[g] + threadIdx.x % TEAM, offsets[g + 1]};            \
        const double effect = family <= CLOGLOG ? search(family, group, inverse[g]) : closed_form(family, group);    \
        LANE_ROWS(i, group) eta[i] = base[i] + effect;                                                               \
    }

PROFILE(profile_by_lane, 1)
PROFILE(profile_by_warp, WARP)

// Each warp writes its six totals to a row of partial: five sums and a minimum.
KERNEL working(const double* terms, const double* curvature, const double* outcome, const double* eta,
               const double* prior, const double* bounds, i64 rows, double* weights, double* residuals, double* partial) {
    double deviance = 0.0, weight = 0.0, squares = 0.0, size = 0.0, pearson = 0.0, least = HUGE_NUMBER;
    FOR_EACH(i, rows) {
        const double score = terms[rows + i], share = weight_of(prior, i), floor = fmax(1e-12 * fabs(score), 1e-150);
        const double used = fabs(curvature[i]) > floor ? curvature[i] : floor, energy = share * score * (score / used);
        weights[i] = share * used, residuals[i] = score / used;
        deviance += share * terms[i], weight += share * used, squares += share * score * score;
        size += fabs(share * used) * eta[i] * eta[i], pearson += share * score * score / fmax(terms[3 * rows + i], 1e-150);
        if (outcome[i] == bounds[0] || outcome[i] == bounds[1]) least = fmin(least, fabs(energy));
    }
    deviance = warp_sum(deviance), weight = warp_sum(weight), squares = warp_sum(squares);
    size = warp_sum(size), pearson = warp_sum(pearson), least = -warp_max(-least);
    if (threadIdx.x % WARP) return;
    double* mine = partial + ((i64)blockIdx.x * blockDim.x + threadIdx.x) / WARP * 6;
    mine[0] = deviance, mine[1] = weight, mine[2] = squares, mine[3] = size, mine[4] = pearson, mine[5] = least;
}
