"""What most workers and jobs import."""

import scipy.signal  # noqa: F401

import server.jobs.tasks
import server.review.classifier
import server.review.scanning
import server.worker.process  # noqa: F401
import sim_backend.drivers  # noqa: F401
import tests.server.faulty  # noqa: F401
