# Sidekiq loads this as its application. Run by itself, it enqueues jobs.
require "sidekiq"

class Note
  include Sidekiq::Worker

  def perform(number)
    Sidekiq.redis { |redis| redis.rpush("done", number) }
  end
end

if $PROGRAM_NAME == __FILE__
  Note.perform_in(0.1, -1)
  Integer(ARGV[0]).times do |number|
    Note.perform_async(number)
    sleep 0.002
  end
else
  Sidekiq.options[:poll_interval_average] = 0.2
end
