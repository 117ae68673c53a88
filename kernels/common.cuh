// Everything between the platform layer and the methods, in order.
#include "lanes.cuh"
#include "philox.cuh"
#include "tables.cuh"
#include "schedules/launch.cuh"
#include "schedules/sums.cuh"
#include "schedules/walks.cuh"
#include "schedules/particles.cuh"
#include "payoff.cuh"
