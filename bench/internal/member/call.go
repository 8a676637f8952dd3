package member

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/rmp/rmp/bench/internal/stats"
)

const keysPerWorker = 16

// worker makes one call at a time, cycling through keys of its own.
type worker struct {
	key    string
	value  []byte
	calls  int
	micros []float64
}

func (m *member) call(c Command) (Result, error) {
	workers, errs := make([]worker, c.Workers), make([]error, c.Workers)
	var running sync.WaitGroup
	for i := range workers {
		running.Go(func() { errs[i] = workers[i].run(m, i, c) })
	}
	running.Wait()
	r := Result{Finished: time.Now()}
	var all []float64
	for i, w := range workers {
		if errs[i] != nil {
			return r, errs[i]
		}
		if err := w.readBack(m); err != nil {
			return r, err
		}
		all, r.Sent = append(all, w.micros...), r.Sent+uint64(w.calls)
	}
	r.setLatency(all)
	return r, nil
}

func (w *worker) run(m *member, id int, c Command) error {
	var keys [keysPerWorker]string
	for i := range keys {
		keys[i] = fmt.Sprintf("w%d.k%d", id, i)
	}
	w.value = make([]byte, m.spec.Size)
	for began := time.Now(); w.calls == 0 || began.Sub(c.Start) < c.Duration; {
		w.key = keys[w.calls%len(keys)]
		binary.LittleEndian.PutUint64(w.value, uint64(began.UnixNano()))
		if err := m.Call(w.key, w.value); err != nil {
			return err
		}
		ended := time.Now()
		// Keeping every time of many fast workers would be a load of its own.
		if w.calls%c.Workers == 0 {
			w.micros = append(w.micros, micros(ended.Sub(began)))
		}
		w.calls, began = w.calls+1, ended
	}
	return nil
}

func (w *worker) readBack(m *member) error {
	if m.Get == nil {
		return nil
	}
	// A peer may read from a replica that trails.
	_, err := Retry(func() ([]byte, error) {
		got, err := m.Get(w.key)
		if err == nil && !bytes.Equal(got, w.value) {
			err = fmt.Errorf("%s does not hold the last value written", w.key)
		}
		return got, err
	})
	return err
}

// CheckEcho is the error of a call that should have been answered with its own request.
func CheckEcho(request, reply []byte, err error) error {
	if err == nil && !bytes.Equal(request, reply) {
		return errors.New("the reply is not the request")
	}
	return err
}

func (r *Result) setLatency(micros []float64) {
	if len(micros) > 0 {
		r.P50, r.P99 = stats.Percentile(micros, 50), stats.Percentile(micros, 99)
	}
}
