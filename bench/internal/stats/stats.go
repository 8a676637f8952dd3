// Package stats has the two statistics that the benchmark reports.
package stats

import (
	"math"
	"slices"
)

// Median is the middle sample, or the mean of the middle two. It is NaN for no samples.
func Median(samples []float64) float64 {
	n := len(samples)
	if n == 0 {
		return math.NaN()
	}
	sorted := slices.Sorted(slices.Values(samples))
	return (sorted[(n-1)/2] + sorted[n/2]) / 2
}

// Percentile is the least sample that p in 100 do not exceed. It is NaN for no samples.
func Percentile(samples []float64, p int) float64 {
	if len(samples) == 0 {
		return math.NaN()
	}
	rank := (len(samples)*p + 99) / 100
	return slices.Sorted(slices.Values(samples))[max(rank, 1)-1]
}
