package store

// A worker runs a job in the background, whenever it has been asked to since it last began.
type worker struct{ asked, done chan struct{} }

// startWorker returns one that ends at stop, or without finishing its work once abandon is closed.
func startWorker(abandon <-chan struct{}, job func()) *worker {
	w := &worker{make(chan struct{}, 1), make(chan struct{})}
	go func() {
		defer close(w.done)
		for {
			select {
			case <-abandon:
				return
			case _, open := <-w.asked:
				if !open {
					return
				}
				job()
			}
		}
	}()
	return w
}

func (w *worker) ask() {
	select {
	case w.asked <- struct{}{}:
	default:
	}
}

// stop waits for the work that has been asked for. A nil worker has none.
func (w *worker) stop() {
	if w != nil {
		close(w.asked)
		<-w.done
	}
}
